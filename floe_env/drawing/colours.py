"""The colours that figures, frames and video share."""

from typing import NamedTuple

from floe_env.physics.scenario import BaseScenario

# Five of Okabe and Ito's colours, which colour-blind readers can tell apart, then a brown and a
# violet. Black and red are kept for the truth and for contacts.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31", "#7b62b8")
INK = "#22272e"
MUTED = "#8a929c"
CONTACT = "#d5281b"
WHITE = "#ffffff"
LAND = "#e6dfd0"
SHORE = "#9a917c"

_MOST_COLOURED_FLOES = 60


class Look(NamedTuple):
    """A pack's colours. ``spin`` is for clockwise, then anticlockwise."""

    water: str
    current: str
    land: str
    floes: tuple[str, ...]
    spin: tuple[str, str]

    def floe(self, floe: int) -> str:
        return self.floes[floe % len(self.floes)]


COLOURED = Look("#eaf2f8", "#5f8db3", "#d8cdb4", PALETTE, (WHITE, WHITE))
ICE = Look("#10344f", "#1f9fc4", "#857a62", (WHITE, "#edf2f6", "#dde6ed"), ("#9d8bd6", "#f2b24e"))


def look_of(scenario: BaseScenario, *, marked: bool = False) -> Look:
    """In a crowded plane no eye can follow a floe by its colour, so colour shows spin instead.

    A task's marks, too, would be lost among coloured floes.
    """
    plain = marked or scenario.n_floes > _MOST_COLOURED_FLOES
    return ICE if plain and scenario.dimensions == 2 else COLOURED


def floe_colour(floe: int) -> str:
    """The same colour for the same floe in every picture."""
    return COLOURED.floe(floe)
