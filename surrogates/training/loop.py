"""The training loop, whose whole state fits in a checkpoint."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import islice

import torch

from floe_env.errors import FloeError, warn
from floe_env.runtime.seeds import Purpose, stream
from surrogates.checkpoint import FORMAT_VERSION, Checkpoint, LossRecord, Tensors
from surrogates.models.base import Model
from surrogates.settings import Recipe
from surrogates.training.data import ExampleSets, count_examples
from surrogates.training.plan import TrainingPlan

VALIDATION_SLICE = 2048
# Under a budget in minutes, validations are put off where they would take more of it than this.
_VALIDATION_SHARE = 0.1


def learning_rate(recipe: Recipe, step: int, spent: float) -> float:
    """The rate at ``step``, when the share ``spent`` of the Adam stage's budget is gone."""
    if recipe.schedule == "exponential":
        rate = recipe.learning_rate * recipe.decay ** (step // recipe.epoch_steps)
    else:
        left = 0.5 * (1 + math.cos(math.pi * spent))
        rate = recipe.final_rate + (recipe.learning_rate - recipe.final_rate) * left
    return rate * min(1.0, 0.01 + spent / recipe.warmup) if recipe.warmup else rate


@dataclass
class _Counters:
    """How far the Adam stage has come. The sum and count are since the last validation."""

    step: int = 0
    seconds: float = 0.0
    validations: int = 0
    loss_sum: float = 0.0
    loss_count: int = 0


@dataclass(frozen=True)
class _Best:
    loss: float
    weights: Tensors


class Trainer:
    """Adam, then the model's polishing, keeping the weights with the lowest validation loss.

    Each step's randomness depends only on the seed and the step's number, so a resumed run needs
    no generator state. Polishing has no randomness, and a resumed run replays it from its start.
    """

    def __init__(self, plan: TrainingPlan, model: Model, data: ExampleSets) -> None:
        self.plan, self.model, self.data = plan, model, data
        self._digest = data.digest()
        self._range = model.trained_range(data.training)
        self._counters = _Counters()
        self._history: list[LossRecord] = []
        self._polish_history: list[LossRecord] = []
        self._best = self._adam_best = _Best(math.inf, self._weights())
        # CPU time, so that a busy machine trains for as long as an idle one. A GPU's is unseen.
        on_cpu = all(parameter.device.type == "cpu" for parameter in model.parameters())
        self._clock = time.process_time if on_cpu else time.perf_counter
        self._adam_share = 1 - plan.recipe.polish_share if plan.recipe.polish_rounds else 1.0

    @cached_property
    def _optimiser(self) -> torch.optim.Optimizer:
        if not list(self.model.parameters()):
            raise FloeError(
                "This model has no weights to train. Give it layers, or give an object with "
                "advance(state, n_steps) as the backend."
            )
        # Making one takes a second of imports, which a recipe without Adam steps is spared.
        return self.model.optimiser()

    def run(self) -> Iterator[float]:
        """Train, yielding the share done wherever it is safe to save or to stop."""
        origin = self._clock() - self._counters.seconds
        not_before = 0.0
        while self._spent() < 1:
            self._adam_step()
            now = self._counters.seconds = self._clock() - origin
            due = int(self._spent() * self.plan.recipe.validations)
            if due > self._counters.validations and (now >= not_before or self._spent() == 1):
                self._validate_adam(due)
                if self.plan.minutes is not None:
                    not_before = now + (self._clock() - origin - now) / _VALIDATION_SHARE
            yield self._spent() * self._adam_share
        self._load(self._best.weights)
        yield from self._polish(origin)
        self._load(self._best.weights)

    def _spent(self) -> float:
        if self.plan.minutes is None:
            steps = self.plan.recipe.steps
            return self._counters.step / steps if steps else 1.0
        return min(1.0, self._counters.seconds / (60 * self.plan.minutes * self._adam_share))

    def _adam_step(self) -> None:
        recipe, counters = self.plan.recipe, self._counters
        rng = stream(self.plan.seed, Purpose.OPTIMISER, 1, counters.step)
        torch.default_generator.manual_seed(int(rng.integers(2**63)))
        self._optimiser.param_groups[0]["lr"] = learning_rate(recipe, counters.step, self._spent())
        self._optimiser.zero_grad()
        loss = self.model.loss(self.model.sample(self.data.training, recipe.batch_size, rng))
        if not math.isfinite(value := loss.item()):
            raise FloeError(
                f"Training diverged at step {counters.step}: the loss is {value}. "
                f"Use a learning_rate under {recipe.learning_rate:g} in the recipe."
            )
        loss.backward()
        if recipe.clip:
            torch.nn.utils.clip_grad_norm_(self.model.parameters(), recipe.clip, foreach=True)
        self._optimiser.step()
        counters.step += 1
        counters.loss_sum += value
        counters.loss_count += 1

    def _validate_adam(self, due: int) -> None:
        counters = self._counters
        training = counters.loss_sum / counters.loss_count
        self._history.append(LossRecord(counters.step, counters.seconds, training, self.validate()))
        self._counters = replace(counters, validations=due, loss_sum=0.0, loss_count=0)
        self._adam_best = self._best

    def _polish(self, origin: float) -> Iterator[float]:
        rounds, minutes = self.plan.recipe.polish_rounds, self.plan.minutes
        if not rounds:
            return
        losses = islice(self.model.polish(self.data.training), None if minutes else rounds)
        for done, loss in enumerate(losses, 1):
            seconds = self._clock() - origin
            record = LossRecord(self._counters.step + done, seconds, float(loss), self.validate())
            self._polish_history.append(record)
            if minutes is None:
                yield self._adam_share + (1 - self._adam_share) * done / rounds
            elif seconds < 60 * minutes:
                yield seconds / (60 * minutes)
            else:
                return

    def validate(self) -> float:
        """The present weights' validation loss. They are kept if it is the lowest so far."""
        examples = self.data.validation
        total, count = 0.0, count_examples(examples)
        self.model.eval()
        with torch.no_grad():
            for first in range(0, count, VALIDATION_SLICE):
                part = {name: t[first : first + VALIDATION_SLICE] for name, t in examples.items()}
                total += float(self.model.loss(part)) * count_examples(part) / count
        self.model.train()
        if total < self._best.loss:
            self._best = _Best(total, self._weights())
        return total

    def check_fit(self) -> dict[str, float]:
        """The model's own verdict on the trained weights."""
        from_tracks = self.data.source == "tracks"
        return self.model.eval().check_fit(self.data.validation, from_tracks=from_tracks)

    def checkpoint(self, *, finished: bool) -> Checkpoint:
        """The best weights so far and, unless ``finished``, all that ``restore`` needs."""
        plan, history = self.plan, (*self._history, *self._polish_history)
        step, seconds = history[-1][:2] if history else (0, 0.0)
        training = {
            "finished": finished,
            "seed": plan.seed,
            "minutes": plan.minutes,
            "recipe": plan.recipe.model_dump(),
            "steps": max(step, self._counters.step),
            "seconds": max(seconds, self._counters.seconds),
            "validation_loss": self._best.loss,
            "examples": count_examples(self.data.training),
            "validation_examples": count_examples(self.data.validation),
            "parameters": self.model.count_weights(),
            "digest": self._digest,
            "from_data": self.data.from_data,
        }
        resume: Tensors = {}
        if not finished:
            training["resume"] = asdict(self._counters) | {"best": self._adam_best.loss}
            resume = _prefixed("best", self._adam_best.weights)
            resume |= _prefixed("model", self._weights())
            for index, moments in self._optimiser.state_dict()["state"].items():
                resume |= _prefixed(f"adam/{index}", _to_numpy(moments))
        return Checkpoint(
            plan.model,
            plan.settings,
            self._best.weights if self._best.loss < math.inf else self._weights(),
            self.model.scenario,
            self.data.source,
            self._range,
            history,
            training,
            resume,
            FORMAT_VERSION,
            plan.stride,
        )

    def restore(self, checkpoint: Checkpoint) -> None:
        if checkpoint.training.get("digest") != self._digest:
            if self.data.from_data:
                raise FloeError(
                    "The examples differ from those that this run began with. Give the same data, "
                    "or start afresh without resume."
                )
            # The DEM is chaotic, so a processor that rounds differently gives other runs.
            warn(
                "The DEM runs differ from those that this run began with, as they can on another "
                "machine or version. Training goes on, but will not match an unbroken run exactly."
            )
        try:
            self._restore(checkpoint)
        except (KeyError, TypeError, ValueError, RuntimeError):
            raise FloeError(
                "The checkpoint's optimiser state is damaged. Start afresh without resume."
            ) from None

    def _restore(self, checkpoint: Checkpoint) -> None:
        counters = dict(checkpoint.training["resume"])
        best = _Best(_or_infinity(counters.pop("best")), _under("best", checkpoint.resume))
        self._best = self._adam_best = best
        self._counters = _Counters(**counters)
        self._history = [row for row in checkpoint.history if row.step <= self._counters.step]
        self._load(best.weights)  # so that damage shows now, and not at the end
        self._load(_under("model", checkpoint.resume))
        optimiser = self._optimiser.state_dict()
        for index in optimiser["param_groups"][0]["params"]:
            if moments := _under(f"adam/{index}", checkpoint.resume):
                optimiser["state"][index] = {name: torch.tensor(t) for name, t in moments.items()}
        self._optimiser.load_state_dict(optimiser)

    def _weights(self) -> Tensors:
        return _to_numpy(self.model.state_dict())

    def _load(self, weights: Tensors) -> None:
        self.model.load_state_dict({name: torch.tensor(t) for name, t in weights.items()})


def _to_numpy(tensors: dict[str, torch.Tensor]) -> Tensors:
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}


def _prefixed(prefix: str, tensors: Tensors) -> Tensors:
    return {f"{prefix}/{name}": tensor for name, tensor in tensors.items()}


def _under(prefix: str, tensors: Tensors) -> Tensors:
    start = f"{prefix}/"
    return {name.removeprefix(start): t for name, t in tensors.items() if name.startswith(start)}


def _or_infinity(loss: float | None) -> float:
    """JSON stores the infinite loss before the first validation as null."""
    return math.inf if loss is None else loss
