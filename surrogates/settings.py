"""Validated groups of settings: a model's own, and the recipe that trains it."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from floe_env.errors import FloeError, unknown_name
from floe_env.physics.scenario import NonNegative, Positive
from floe_env.runtime.limits import MAX_RUNS, MAX_STEPS


class Settings(BaseModel):
    """Immutable settings with defaults. A wrong name or value is a ``FloeError``."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    kind: ClassVar[str] = "model setting"

    def __init__(self, /, **values: Any) -> None:
        cls = type(self)
        for name in values:
            if name not in cls.model_fields:
                raise unknown_name(cls.kind, name, cls.model_fields)
        try:
            super().__init__(**values)
        except ValidationError as error:
            failure = error.errors()[0]
            if not failure["loc"]:
                raise FloeError(failure["msg"].removeprefix("Value error, ")) from None
            problem = failure["msg"].replace("Input should", "it should")
            raise FloeError(
                f"The {cls.kind} {failure['loc'][0]} cannot be {failure['input']!r:.80}: {problem}."
            ) from None

    def replace(self, **changes: Any) -> Self:
        return type(self)(**{**self.model_dump(), **changes})


class Recipe(Settings):
    """How a model is trained: Adam, then the model's own polishing stage if it has one.

    Attributes:
        steps: Adam steps, unless the budget is given in minutes. 0 leaves it all to polishing.
        batch_size: Examples per step.
        learning_rate: The highest rate.
        schedule: ``"cosine"`` falls to ``final_rate`` over the budget. ``"exponential"``
            multiplies the rate by ``decay`` after every ``epoch_steps`` steps.
        warmup: The share of the budget over which the rate first rises from zero.
        clip: The largest gradient norm. 0 means no clipping.
        polish_rounds: Rounds of ``Model.polish``.
        polish_share: The share of a budget in minutes that is kept for those rounds.
        blocks: How many blocks of DEM runs give the training examples.
        validation_blocks: How many other blocks give the validation examples.
        validations: How often the validation loss is measured over the Adam steps.
    """

    kind: ClassVar[str] = "recipe setting"

    steps: Annotated[int, Field(ge=0, le=MAX_STEPS)] = 20_000
    batch_size: Annotated[int, Field(ge=1, le=1_000_000)] = 100
    learning_rate: Positive = 1e-3
    schedule: Literal["cosine", "exponential"] = "cosine"
    final_rate: NonNegative = 1e-6
    decay: Annotated[float, Field(gt=0, le=1)] = 0.99
    epoch_steps: Annotated[int, Field(ge=1)] = 100_000
    warmup: Annotated[float, Field(ge=0, lt=1)] = 0.0
    clip: NonNegative = 0.0
    polish_rounds: Annotated[int, Field(ge=0, le=MAX_STEPS)] = 0
    polish_share: Annotated[float, Field(ge=0, lt=1)] = 0.5
    blocks: Annotated[int, Field(ge=1, le=MAX_RUNS)] = 16
    validation_blocks: Annotated[int, Field(ge=1, le=MAX_RUNS)] = 2
    validations: Annotated[int, Field(ge=1, le=10_000)] = 40

    @model_validator(mode="after")
    def _check_budget(self) -> Self:
        if not self.steps and not self.polish_rounds:
            raise ValueError("A recipe needs steps or polish_rounds of at least 1.")
        return self
