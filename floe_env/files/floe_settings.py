"""A scenario's settings that speak of each floe, beside the tracks of those floes."""

from __future__ import annotations

from typing import Any

import numpy as np

from floe_env.errors import FloeError
from floe_env.physics.scenario import PER_FLOE_SETTINGS
from floe_env.physics.trajectory import Trajectory

# A setting of the user's, and the file's setting that would otherwise override it or clash.
REPLACES = {"density": "mass", "radius": "radius_range", "radius_range": "radius"}


def check_count(tracks: Trajectory, values: dict[str, Any]) -> None:
    listed = (len(values[name]) for name in per_floe(values))
    count = values.get("n_floes", next(listed, tracks.n_floes))
    if isinstance(count, int) and count != tracks.n_floes:
        names = ", ".join(f"{name!r:.30}" for name in (tracks.names or ())[:12])
        names = f" ({names}{', ...' * (tracks.n_floes > 12)})" if names else ""
        raise FloeError(
            f"The tracks have {tracks.n_floes} floes{names}, but the scenario has {count}. Check "
            'the names for slips, list the floes of a wide table with --columns "x=A,x=B", or use '
            f"a scenario with n_floes = {tracks.n_floes}."
        )


def per_floe(values: dict[str, Any]) -> list[str]:
    sequence = list | tuple | np.ndarray
    return [name for name in PER_FLOE_SETTINGS if isinstance(values.get(name), sequence)]
