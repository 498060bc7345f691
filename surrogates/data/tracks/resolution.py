"""Whether tracks show what happens inside a contact."""

from __future__ import annotations

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.state import Array

# In 2D, tracks past these limits cannot come near the fit that training insists on.
_FEWEST_FRAMES_PER_CONTACT = 2.0
_MOST_NOISE = 0.5


class UnresolvedContacts(FloeError):
    """The tracks cannot teach a force law, though their collisions may still be measured."""

    @property
    def finding(self) -> str:
        """The message's first sentence, without the remedy."""
        return str(self).partition(". ")[0].removesuffix(".") + "."


def check_plane(scenario: Scenario2D, position: Array, velocity: Array) -> None:
    """Refuse at once the (runs, frames, floes, 2) tracks that training would refuse in the end."""
    frame, first, second, _ = scenario.overlaps(position)
    keys = (first * (second.max(initial=0) + 1) + second) * (position[..., 0, 0].size + 1) + frame
    contacts = np.count_nonzero(~np.isin(keys - 1, keys))
    if len(keys) <= _FEWEST_FRAMES_PER_CONTACT * contacts:
        raise UnresolvedContacts(
            f"The tracks are too coarse to resolve a contact: frames are {scenario.dt:g} apart, "
            "and floes overlap in two of them or fewer. Write a frame at every step, and give the "
            "true radii."
        )
    bend = np.linalg.norm(np.diff(velocity, axis=1, append=np.nan), axis=3)
    bend = bend.reshape(-1, scenario.n_floes)
    touching = np.zeros(bend.shape, dtype=bool)
    touching[frame, first] = touching[frame, np.where(second < scenario.n_floes, second, first)] = 1
    pushed, free = (bend[mask & np.isfinite(bend)] for mask in (touching, ~touching))
    # Forcing bends a free path too, but in the same way from one frame to the next.
    jitter = np.linalg.norm(np.diff(velocity, 2, axis=1), axis=3) / np.sqrt(10 / 3)
    if len(pushed) and len(free) and np.isfinite(jitter).any():
        noise = min(float(np.median(free)), float(np.nanmedian(jitter)))
        if (share := noise / np.sqrt(np.mean(pushed**2))) > _MOST_NOISE:
            raise UnresolvedContacts(
                "The tracks are too noisy to resolve a contact: their scatter in free flight is "
                f"{share:.0%} of what a contact does in a frame. Write more digits."
            )
