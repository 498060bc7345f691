"""Everything that decides the weights of a training run."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from floe_env import limits
from floe_env.errors import FloeError, unknown_name
from floe_env.scenario import BaseScenario
from surrogates.checkpoint import Checkpoint
from surrogates.models.registry import build_model, model_class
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

RecipeSource = Mapping[str, Any] | str | None


@dataclass(frozen=True)
class Plan:
    """With ``minutes``, the budget is time and ``recipe.steps`` is not used."""

    model: str
    settings: dict[str, Any]
    scenario: BaseScenario
    recipe: Recipe
    minutes: float | None
    seed: int

    @classmethod
    def of(cls, checkpoint: Checkpoint) -> Plan:
        try:
            recipe, minutes, seed = (checkpoint.training[k] for k in ("recipe", "minutes", "seed"))
        except KeyError:
            raise FloeError("This checkpoint does not record its training. Start afresh.") from None
        return cls(
            checkpoint.model,
            checkpoint.settings,
            checkpoint.scenario,
            Recipe(**recipe),
            minutes,
            seed,
        )

    def flat(self) -> dict[str, Any]:
        """Every choice under the name that the user knows it by."""
        top = {"model": self.model, "seed": self.seed, "minutes": self.minutes}
        return top | self.recipe.model_dump() | self.settings | self.scenario.settings()


@dataclass(frozen=True)
class Request:
    """A user's choices, where ``None`` means left out."""

    model: str | None
    settings: Mapping[str, Any] | None
    recipe: RecipeSource
    steps: int | None
    minutes: float | None
    seed: int | None

    def __post_init__(self) -> None:
        if self.steps is not None and self.minutes is not None:
            raise FloeError("The budget is in steps or in minutes. Give only one of them.")
        if self.steps is not None:
            limits.check_count("steps", self.steps, limits.MAX_STEPS)
        if self.minutes is not None:
            limits.check_number("minutes", self.minutes)
        if self.seed is not None:
            limits.check_count("seed", self.seed, 2**63 - 1, least=0)
        if not isinstance(self.settings, Mapping | None):
            raise FloeError(f"settings must map names to values, not be {self.settings!r:.80}.")
        if not isinstance(self.recipe, Mapping | None) and self.recipe != "paper":
            raise unknown_name("recipe", self.recipe, ["paper"])

    def plan(self, scenario: BaseScenario) -> Plan:
        """The plan, with the model's defaults for whatever was left out."""
        name, settings = self.model or "cn", dict(self.settings or {})
        if self.recipe == "paper":
            settings = model_class(name, scenario.dimensions).paper_settings | settings
        model = build_model(name, scenario, settings)
        recipe = PAPER_RECIPE if self.recipe == "paper" else model.recipe()
        if self.steps is not None:
            # A short run should be short throughout, so its polishing shrinks with it.
            rounds = math.ceil(recipe.polish_rounds * min(1.0, self.steps / recipe.steps))
            blocks = recipe.blocks
            if self.recipe == "paper":
                blocks = math.ceil(blocks * min(1.0, self.steps / recipe.epoch_steps))
            recipe = recipe.replace(steps=self.steps, polish_rounds=rounds, blocks=blocks)
        if isinstance(self.recipe, Mapping):
            recipe = recipe.replace(**self.recipe)
        settings = model.settings.model_dump(mode="json")
        return Plan(name, settings, scenario, recipe, self.minutes, int(self.seed or 0))

    def check_resumes(self, earlier: Plan, scenario: BaseScenario) -> None:
        """Refuse a choice that differs from the run being resumed. What is left out is kept."""
        settings = earlier.settings | dict(self.settings or {})
        asked = build_model(earlier.model, earlier.scenario, settings).settings
        given = asked.model_dump(mode="json") | scenario.settings()
        if self.recipe == "paper":
            given |= PAPER_RECIPE.model_dump(exclude={"steps", "blocks"})
        elif isinstance(self.recipe, Mapping):
            given |= earlier.recipe.replace(**self.recipe).model_dump()
        top = {"model": self.model, "seed": self.seed, "minutes": self.minutes, "steps": self.steps}
        given = {name: value for name, value in top.items() if value is not None} | {
            name: value for name, value in given.items() if top.get(name) is None
        }
        before = earlier.flat() | ({"steps": None} if self.steps and earlier.minutes else {})
        for name, value in given.items():
            if before.get(name) != value:
                raise FloeError(
                    f"The run to resume has {name} = {before.get(name)!r:.60}, not {value!r:.60}. "
                    "Leave that out to carry on as it began, or start afresh without resume."
                )
