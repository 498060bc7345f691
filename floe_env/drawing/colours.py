"""The colours that figures, frames and video share."""

# Okabe and Ito's palette, which colour-blind readers can tell apart, less its black and its
# vermilion, which mark the truth and contacts.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31", "#7b62b8")
INK = "#22272e"
MUTED = "#8a929c"
CONTACT = "#d5281b"
WATER = "#eaf2f8"
CURRENT = "#5f8db3"


def floe_colour(floe: int) -> str:
    """The same colour for the same floe in every picture."""
    return PALETTE[floe % len(PALETTE)]
