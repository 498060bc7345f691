"""``backend="cn"`` with a long-step checkpoint, in a plane."""

from __future__ import annotations

import numpy as np

from floe_env.errors import FloeError, warn
from floe_env.physics.plane.response import textbook
from floe_env.physics.plane.rigid import ImpulseLaw, RigidFloes
from floe_env.physics.plane.scenario import Scenario2D
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.runtime.arrays import Mask
from surrogates.checkpoint import Checkpoint
from surrogates.engines.long import blow_network, pairwise
from surrogates.engines.long.impacts import strike_blows

# Floes that dent by more than this share of their radius are not stiff.
_SOFT = 0.1
_RETRAIN = "`floe train --model cn-long --scenario scenario.toml --out mine.safetensors`"


class LongStepCN(RigidFloes):
    """The long steps of rigid floes, with what each blow does learned from the DEM."""

    def __init__(self, scenario: BaseScenario, checkpoint: Checkpoint) -> None:
        self._limits = TrainingLimits.of(scenario, checkpoint)
        assert isinstance(scenario, Scenario2D)
        super().__init__(scenario, _law_of(checkpoint))
        self._limits.check_friction(scenario.friction)

    def advance(self, state: State, n_steps: int) -> State:
        after = super().advance(state, n_steps)
        if "friction" in after.parameters:
            self._limits.check_friction(after.parameters["friction"].max(initial=0))
        return after

    def outside_training(self, state: State) -> Mask:
        friction = state.parameters.get("friction", self.scenario.friction)
        outside = self._limits.other_ice | (friction > self._limits.most_friction)
        return np.broadcast_to(outside, len(state.position)).copy()


def passes_messages(checkpoint: Checkpoint) -> bool:
    """Whether it holds a network of blows. Those of format version 1 hold a map of one contact."""
    return "rounds" in checkpoint.settings


def _law_of(checkpoint: Checkpoint) -> ImpulseLaw:
    try:
        if passes_messages(checkpoint):
            return ImpulseLaw(textbook, blow_network.packed(checkpoint), revise=strike_blows)
        return ImpulseLaw(pairwise.respond, pairwise.packed(checkpoint))
    except (KeyError, TypeError, ValueError):
        raise FloeError(
            "The checkpoint's weights do not fit the model 'cn-long' with its settings. The file "
            "is damaged or the model has changed: train it again."
        ) from None


class TrainingLimits:
    """Warns of what a checkpoint did not learn, once for each cause."""

    def __init__(self, most_friction: float, other_ice: bool = False) -> None:
        self.most_friction, self.other_ice, self._warned = most_friction, other_ice, False

    @classmethod
    def of(cls, scenario: BaseScenario, checkpoint: Checkpoint) -> TrainingLimits:
        trained = checkpoint.scenario
        if not (isinstance(scenario, Scenario2D) and isinstance(trained, Scenario2D)):
            raise FloeError(
                "This cn-long checkpoint is for 2D scenarios. On a line, leave the checkpoint out, "
                "or make one with `floe train`."
            )
        reasons = [
            each for each in (_other_material(scenario, trained), _softness(scenario)) if each
        ]
        for reason in reasons:
            _warn(reason)
        return cls(checkpoint.trained_range.get("friction", (0.0, np.inf))[1], bool(reasons))

    def check_friction(self, friction: float) -> None:
        if friction > self.most_friction and not self._warned:
            self._warned = True
            _warn(
                f"it learned friction up to {self.most_friction:g}, not {friction:g}. To cover "
                f"that, add `--setting max_friction={friction:g}` to {_RETRAIN}."
            )


def _other_material(scenario: Scenario2D, trained: Scenario2D) -> str | None:
    pairs: list[tuple[str, str, str]] = [("contact", trained.contact, scenario.contact)]
    if scenario.friction and not np.isclose(scenario.shear_ratio, trained.shear_ratio, rtol=0.02):
        pairs.append(("shear_ratio", f"{trained.shear_ratio:.3g}", f"{scenario.shear_ratio:.3g}"))
    differing = [f"{name} = {had}, not {has}" for name, had, has in pairs if had != has]
    if not differing:
        return None
    return (
        f"it learned {' and '.join(differing)}, so floes will spin off each other a little "
        f"differently. To cover your material, run {_RETRAIN}."
    )


def _softness(scenario: Scenario2D) -> str | None:
    # The modulus that a geographic scenario takes by default is soft only to suit the DEM.
    if scenario.geographic and "youngs_modulus" not in scenario.model_fields_set:
        return None
    dent = max(float(np.max(scenario.deepest_overlaps() / scenario.radii)), _pressed(scenario))
    if dent <= _SOFT:
        return None
    return (
        f"it learned stiff floes, and these dent by up to {dent:.0%} of their radius. They will "
        "act as if they did not. For soft floes use the backend 'dem', or run "
        "`floe train --scenario scenario.toml --out mine.safetensors` and give that checkpoint."
    )


def _pressed(scenario: Scenario2D) -> float:
    """The dent, in radii, where a uniform wind presses a whole box of floes on a boundary."""
    if scenario.wind is None or (scenario.edges != "wall" and scenario.coast is None):
        return 0.0
    stress = scenario.air_density * scenario.air_drag * np.hypot(*scenario.wind.velocity) ** 2
    load = stress * scenario.concentration * max(scenario.extent)
    return float(2 * load / (scenario.youngs_modulus * scenario.thicknesses.min()))


def _warn(reason: str) -> None:
    warn(f"This scenario is outside the long-step CN's training: {reason}")
