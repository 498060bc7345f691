"""What a backend is, and how one is found by name."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from floe_env.errors import FloeError, unknown_name
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.runtime.imports import entry_points, load_named, resolve


@runtime_checkable
class Backend(Protocol):
    """Anything that moves a batch of runs forward in time.

    That is all it needs. A ``StatedBackend`` says more about itself.
    """

    def advance(self, state: State, n_steps: int) -> State:
        """The batch ``n_steps`` solver steps later, in new arrays. ``state`` is left as it is."""
        ...


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a backend obeys, and what its callers must not assume.

    Attributes:
        parameters: The names that it obeys in ``State.named_parameters()``. Others are refused.
        rest: Whether it obeys ``State.rest``.
        own_contact_law: Its contacts are not the scenario's springs, as when they are learned from
            tracks or rigid. So their stored energy, softness and stability limit do not apply.
        follows_scenario: That law still stands for the scenario's restitution and friction, so the
            DEM is a fair truth for it.
    """

    parameters: frozenset[str] = frozenset()
    rest: bool = False
    own_contact_law: bool = False
    follows_scenario: bool = False

    @property
    def unlike_dem(self) -> bool:
        """Whether the DEM would be the wrong truth to score or compare it with."""
        return self.own_contact_law and not self.follows_scenario


class StatedBackend(Backend, Protocol):
    """A backend with any of these members.

    Attributes:
        scenario: The one that it really runs, where it completes the one that it was given.
        stride: It advances only by multiples of so many solver steps.
    """

    traits: Traits
    scenario: BaseScenario
    stride: int

    def outside_training(self, state: State) -> NDArray[np.bool_] | None:
        """(runs,) where a learned backend is asked for more than it learned. None is nowhere."""
        ...


def traits_of(backend: Backend) -> Traits:
    """A backend's ``traits``. Without them, ``varies_restitution = True`` states that one."""
    if isinstance(stated := getattr(backend, "traits", None), Traits):
        return stated
    varies = getattr(backend, "varies_restitution", False)
    return Traits(
        parameters=frozenset({"restitution"} if varies else ()),
        own_contact_law=bool(getattr(backend, "own_contact_law", False)),
    )


# Each entry is called with (scenario, checkpoint) and imported only when it is asked for.
FACTORIES = entry_points(
    "backends",
    {
        "dem": "floe_env.physics.backends:_dem",
        "rigid": "floe_env.physics.backends:_rigid",
        "cn": "surrogates.backends:cn",
        "cn-paper": "surrogates.backends:cn_paper",
        "in": "surrogates.backends:interaction_network",
        "gns": "surrogates.backends:gns",
        "learned": "surrogates.backends:learned",
    },
)
# The backends with no weights: on a line, and in a plane.
_SOLVERS = {
    "dem": ("floe_env.physics.line.dem:LineDEM", "floe_env.physics.plane.dem:PlaneDEM"),
    "rigid": ("floe_env.physics.line.events:RigidLine", "floe_env.physics.plane.rigid:RigidFloes"),
}


def register_backend(name: str, entry_point: str) -> None:
    """Make ``backend=name`` call ``"module:attribute"`` with ``(scenario, checkpoint)``."""
    if FACTORIES.setdefault(name, entry_point) != entry_point:
        raise FloeError(f"The backend name {name!r} is taken. Choose another.")


def chosen_backend(backend: str | Backend | None, checkpoint: object, usual: str) -> str | Backend:
    """``backend``. Where none is named, it is a checkpoint's own, or else ``usual``."""
    if backend is not None:
        return backend
    return usual if checkpoint is None else "learned"


def backend_name(backend: str | Backend) -> str:
    return backend if isinstance(backend, str) else type(backend).__name__


def make_backend(
    backend: str | Backend | None,
    scenario: BaseScenario,
    checkpoint: str | PathLike[str] | None = None,
) -> Backend:
    """A backend from its name, from a ``"module:attribute"`` factory, or your own object.

    ``None`` gives the model of ``checkpoint``, and without one the DEM.
    """
    backend = chosen_backend(backend, checkpoint, "dem")
    if not isinstance(backend, str):
        if not isinstance(backend, Backend) or isinstance(backend, type):
            raise FloeError(
                "backend must be a name or an object with advance(state, n_steps), "
                f"not {backend!r}."
            )
        if checkpoint is not None:
            raise FloeError("A backend object cannot take a checkpoint. Give one or the other.")
        return backend
    if backend in FACTORIES:
        return resolve(FACTORIES[backend])(scenario, checkpoint)
    if ":" not in backend:
        raise unknown_name("backend", backend, FACTORIES)
    return load_named("backend", backend)(scenario, checkpoint)


def stride_of(backend: Backend) -> int:
    return getattr(backend, "stride", 1)


def step_setting(scenario: BaseScenario, backend: Backend) -> str:
    """The name of the setting that is too large if this backend's steps are too long."""
    takes_long_steps = getattr(scenario, "long_step", None) and traits_of(backend).own_contact_law
    return "long_step" if takes_long_steps else "dt"


def scenario_of(backend: Backend, asked: BaseScenario) -> BaseScenario:
    """The scenario that ``backend`` runs. A law learned from tracks brings its own ``dt``."""
    own = getattr(backend, "scenario", None)
    return own if isinstance(own, BaseScenario) else asked


def _solver(name: str, scenario: BaseScenario, checkpoint: str | PathLike[str] | None) -> Backend:
    if checkpoint is not None:
        whose = "The DEM" if name == "dem" else f"The backend {name!r}"
        raise FloeError(f"{whose} has no checkpoint. Leave it out, or choose the backend 'cn'.")
    return resolve(_SOLVERS[name][scenario.dimensions - 1])(scenario)


_dem, _rigid = partial(_solver, "dem"), partial(_solver, "rigid")
