"""Everything that decides the weights of a training run."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, PositiveFloat, ValidationError

from floe_env.errors import FloeError, unknown_name
from floe_env.physics.scenario import BaseScenario
from floe_env.runtime import limits
from floe_env.runtime.seeds import check_seed
from surrogates.checkpoint import Checkpoint
from surrogates.models.base import Model
from surrogates.models.network import build_model, model_class
from surrogates.settings import Recipe

# Ten million pairs in batches of 100, for the 180 epochs after which the paper's loss is level.
PAPER_RECIPE = Recipe(
    steps=180 * 100_000,
    batch_size=100,
    learning_rate=1e-4,
    schedule="exponential",
    decay=0.99,
    epoch_steps=100_000,
    blocks=500,
    validations=180,
)

_FEWEST_VALIDATIONS = 4
_KEPT = ("model", "seed", "minutes", "steps", "stride")

RecipeSource = Mapping[str, Any] | str | None


class _Record(BaseModel):
    """What resuming and reporting read of ``Checkpoint.training``."""

    recipe: dict[str, Any]
    minutes: PositiveFloat | None
    seed: int
    finished: bool
    steps: int
    seconds: float
    validation_loss: float | None
    examples: int
    validation_examples: int
    parameters: int
    fit: dict[str, Any] = {}


@dataclass(frozen=True)
class TrainingPlan:
    """With ``minutes``, the budget is time and ``recipe.steps`` is not used."""

    model: str
    settings: dict[str, Any]
    scenario: BaseScenario
    recipe: Recipe
    minutes: float | None
    seed: int
    stride: int = 1

    @classmethod
    def of(cls, checkpoint: Checkpoint) -> TrainingPlan:
        try:
            record = _Record.model_validate(checkpoint.training)
        except ValidationError:
            raise FloeError("This checkpoint does not record its training. Start afresh.") from None
        choices = Recipe(**record.recipe), record.minutes, record.seed, checkpoint.stride
        network = model_class(checkpoint.model, checkpoint.scenario.dimensions)
        settings = network.stored_settings(checkpoint)
        return cls(checkpoint.model, settings, checkpoint.scenario, *choices)

    def build(self) -> Model:
        return build_model(self.model, self.scenario, self.settings, self.stride)


@dataclass(frozen=True)
class Choices:
    """A user's choices, where ``None`` means left out."""

    model: str | None
    settings: Mapping[str, Any] | None
    recipe: RecipeSource
    steps: int | None
    minutes: float | None
    seed: int | None
    stride: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, str | None):
            raise FloeError(f"model must be a name or a class, not {self.model!r:.80}.")
        if self.steps is not None and self.minutes is not None:
            raise FloeError("The budget is in steps or in minutes. Give only one of them.")
        if self.steps is not None:
            limits.check_count("steps", self.steps, limits.MAX_STEPS)
        if self.minutes is not None:
            limits.check_number("minutes", self.minutes)
        if self.stride is not None:
            limits.check_count("stride", self.stride, limits.MAX_STEPS)
        if self.seed is not None:
            check_seed(self.seed)
        if not isinstance(self.settings, Mapping | None):
            raise FloeError(f"settings must map names to values, not be {self.settings!r:.80}.")
        if isinstance(self.recipe, Mapping) and "steps" in self.recipe and self.minutes:
            raise FloeError("The budget is in minutes, so the recipe's steps would not be used.")
        if not isinstance(self.recipe, Mapping | None) and self.recipe != "paper":
            raise unknown_name("recipe", self.recipe, ["paper"])

    def plan(self, scenario: BaseScenario) -> TrainingPlan:
        """The plan, with the model's defaults for whatever was left out."""
        name, settings = self.model or "cn", dict(self.settings or {})
        if self.recipe == "paper":
            settings = model_class(name, scenario.dimensions).paper_settings | settings
        model = build_model(name, scenario, settings, self.stride)
        recipe = PAPER_RECIPE if self.recipe == "paper" else model.recipe()
        if self.steps is not None:
            recipe = self._shortened(recipe, self.steps)
        if isinstance(self.recipe, Mapping):
            recipe = recipe.replace(**self.recipe)
        settings = model.settings.model_dump(mode="json")
        seed, stride = int(self.seed or 0), int(model.stride)
        return TrainingPlan(name, settings, scenario, recipe, self.minutes, seed, stride)

    def _shortened(self, recipe: Recipe, steps: int) -> Recipe:
        """A short run should be short throughout, so its other work shrinks with it."""
        share = min(1.0, steps / max(recipe.steps, 1))
        epochs = min(1.0, steps / recipe.epoch_steps) if self.recipe == "paper" else 1.0
        fewest = min(recipe.validations, _FEWEST_VALIDATIONS)
        return recipe.replace(
            steps=steps,
            polish_rounds=math.ceil(recipe.polish_rounds * share),
            validations=max(fewest, math.ceil(recipe.validations * share)),
            blocks=math.ceil(recipe.blocks * epochs),
        )

    def check_resumes(self, earlier: TrainingPlan, scenario: BaseScenario) -> None:
        """Refuse a choice that differs from the run being resumed. What is left out is kept."""
        steps = None if earlier.minutes else earlier.recipe.steps
        given = {name: getattr(self, name) for name in _KEPT}
        _check_same(
            {"model": earlier.model, "seed": earlier.seed, "minutes": earlier.minutes}
            | {"steps": steps, "stride": earlier.stride},
            {name: value for name, value in given.items() if value is not None},
        )
        _check_same(earlier.scenario.settings(), scenario.settings())
        settings = earlier.settings | dict(self.settings or {})
        asked = build_model(earlier.model, earlier.scenario, settings).settings
        _check_same(
            earlier.settings, asked.model_dump(mode="json", include=set(self.settings or ()))
        )
        if self.recipe == "paper":
            recipe = PAPER_RECIPE.model_dump(exclude={"steps", "blocks", "validations"})
            _check_same(earlier.recipe.model_dump(), recipe)
        elif isinstance(self.recipe, Mapping):
            recipe = earlier.recipe.replace(**self.recipe).model_dump()
            _check_same(earlier.recipe.model_dump(), recipe)


def _check_same(before: Mapping[str, Any], asked: Mapping[str, Any]) -> None:
    for name, value in asked.items():
        if before.get(name) != value:
            had = f"{name} = {before[name]!r:.60}" if before.get(name) is not None else f"no {name}"
            raise FloeError(
                f"The run to resume has {had}, not {value!r:.60}. "
                "Leave that out to carry on as it began, or start afresh without resume."
            )
