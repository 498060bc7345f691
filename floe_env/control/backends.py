"""The backends on which a policy is trained and scored."""

from __future__ import annotations

from floe_env.errors import FloeError
from floe_env.files.atomic import PathArg
from floe_env.physics.backends import Backend, make_backend, scenario_of, traits_of
from floe_env.physics.scenario import BaseScenario


def scored_backends(
    backend: str | Backend, scenario: BaseScenario, checkpoint: PathArg | None
) -> tuple[dict[str, Backend], str]:
    """The backend to train on, then the other one to score on, or the reason that there is none."""
    if backend == "dem" and checkpoint is not None:
        dem, learned = make_backend("dem", scenario), make_backend("learned", scenario, checkpoint)
        if scenario_of(learned, scenario).settings() != scenario.settings():
            raise FloeError(
                "This checkpoint brings its own time step or geometry, so it would not run the "
                "DEM's scenario. Give those settings in the scenario, or train on the backend 'cn'."
            )
        return {"dem": dem, "learned": learned}, ""
    first = make_backend(backend, scenario, checkpoint)
    name = backend if isinstance(backend, str) else type(backend).__name__
    if traits_of(first).unlike_dem:
        return {name: first}, "Not scored on dem, which does not have this checkpoint's law."
    other = "cn" if name == "dem" else "dem"
    try:
        return {name: first, other: make_backend(other, scenario_of(first, scenario))}, ""
    except FloeError as error:
        return {name: first}, f"Not scored on {other}: {error}"
