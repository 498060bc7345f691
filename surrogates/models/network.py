"""Models in torch: built by name, loaded as a differentiable module, and run as a backend."""

from __future__ import annotations

import pkgutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from floe_env.errors import FloeError, unknown_name
from floe_env.files.scenarios import ScenarioSource, load_scenario
from floe_env.physics.backends import Traits
from floe_env.physics.parameters import FORCING_PARAMETERS, checked_parameters
from floe_env.physics.scenario import BaseScenario
from floe_env.physics.state import State
from floe_env.runtime import limits
from floe_env.runtime.parallel import one_math_thread
from surrogates.checkpoint import Checkpoint, CheckpointSource, load_checkpoint, shipped_checkpoint
from surrogates.coverage import RangeWatch, too_fast
from surrogates.models.base import Model, TensorState, is_forced
from surrogates.registry import ENTRIES, entry_of, shipped_for

# Runs go through a network in groups of about this many floes, whose activations fit the cache.
GROUP_FLOES = 640
_GIVEN_CLASSES: dict[str, type] = {}


def name_of(cls: type) -> str:
    """``"module:Class"``. This process finds the class by it even where no import would."""
    name = f"{cls.__module__}:{cls.__qualname__}"
    _GIVEN_CLASSES[name] = cls
    return name


def model_class(name: str, dimensions: int) -> type[Model]:
    """The class behind a name or a ``"module:Class"``."""
    if isinstance(name, str) and ":" in name:
        if (found := _import_model(name)).dimensions == dimensions:
            return found
        remedy = f"Set dimensions = {dimensions} in its class, or use another scenario."
    elif entry := entry_of(name, dimensions):
        return pkgutil.resolve_name(entry.network)
    elif name in (names := [entry.name for entry in ENTRIES]):
        remedy = "Use 'cn', or another scenario."
    else:
        raise unknown_name("model", name, dict.fromkeys(names))
    raise FloeError(f"The model {name!r} does not work in {dimensions}D. {remedy}")


def build_model(
    name: str,
    scenario: BaseScenario,
    settings: Mapping[str, Any] | None = None,
    stride: int | None = None,
) -> Model:
    """An untrained model for ``scenario``. Without a ``stride`` it has that of its class."""
    cls, entry = model_class(name, scenario.dimensions), entry_of(name, scenario.dimensions)
    model = cls.__new__(cls)
    # Before __init__, which may size its layers by them.
    if entry is not None and entry.engine is not None:
        if stride not in (None, 1):
            raise FloeError(
                f"The model {name!r} has no stride. Leave it out. For steps longer than a contact, "
                "set long_step in the scenario, or train 'gns', 'in' or your own model."
            )
        model.own_forcing = True
    elif stride is not None:
        model.stride = stride
    chosen = cls.settings_type(**{**(entry.settings if entry else {}), **(settings or {})})
    model.__init__(scenario, chosen)  # type: ignore[misc]
    limits.check_count("stride", model.stride, limits.MAX_STEPS)
    return model


def _import_model(name: str) -> type[Model]:
    # The name may come from someone else's checkpoint, and importing a program would run it.
    module = name.partition(":")[0]
    if "<locals>" in name:
        raise FloeError(f"The model {name!r} is local to a function. Define it at the top level.")
    is_program = module.split(".")[0] in sys.stdlib_module_names or module.endswith(".__main__")
    try:
        found = _GIVEN_CLASSES.get(name) or (None if is_program else pkgutil.resolve_name(name))
    except (ImportError, AttributeError, ValueError) as error:
        remedy = "Put its module on the Python path, with PYTHONPATH=FOLDER."
        if module == "__main__":
            remedy = (
                "It was defined in the script that trained it. Define it here too, or move it to "
                "a module and train it as 'module:Class'."
            )
        raise FloeError(f"Cannot load the model {name!r}: {error}. {remedy}") from None
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise FloeError(f"{name!r} is not a model. Name a subclass of surrogates.Model.")
    return found


def load_network(
    checkpoint: CheckpointSource | None = None,
    scenario: ScenarioSource = None,
    *,
    device: str | torch.device = "cpu",
) -> Model:
    """The torch module in a checkpoint, ready to run ``scenario`` on ``device``.

    ``network(TensorState(position, velocity), n_steps)`` advances a batch, and gradients flow to
    the start and to the weights. The default checkpoint is the one that ``backend="cn"`` would
    run, and the default scenario is the one trained on.
    """
    asked = None if scenario is None else load_scenario(scenario)
    if checkpoint is None:
        checkpoint = shipped_checkpoint() if asked is None else shipped_for(asked)
    checkpoint = load_checkpoint(checkpoint)
    asked = asked or checkpoint.scenario
    cls = model_class(checkpoint.model, checkpoint.scenario.dimensions)
    covered = cls.scenario_for(asked, checkpoint)
    with torch.random.fork_rng(devices=[]):
        settings = cls.stored_settings(checkpoint)
        network = build_model(checkpoint.model, covered, settings, checkpoint.stride)
    # Version 1 left the forcing in the examples, so such weights have learned it.
    if checkpoint.version == 1 and checkpoint.training and is_forced(checkpoint.scenario):
        network.own_forcing = True
    try:
        network.load_state_dict({name: torch.tensor(t) for name, t in checkpoint.tensors.items()})
    except RuntimeError:
        raise FloeError(
            f"The checkpoint's weights do not fit the model {checkpoint.model!r} with its "
            "settings. The file is damaged or the model has changed: train it again."
        ) from None
    return network.to(find_device(device)).eval()


class TorchBackend:
    """Any model as a backend, evaluated on every floe at every step.

    Runs go through in groups, and on a line one that has wholly diverged is no longer stepped.
    """

    def __init__(
        self, scenario: BaseScenario, checkpoint: Checkpoint, device: str | torch.device = "cpu"
    ) -> None:
        self.network = load_network(checkpoint, scenario, device=device)
        self.scenario = self.network.scenario
        self.history = self.network.history
        self.stride = self.network.stride
        self.own_contact_law = checkpoint.source == "tracks"
        sees_batch = "given" in signature(self.network.step).parameters
        forced = sees_batch or (self.scenario.dimensions == 2 and not self.network.own_forcing)
        self.traits = Traits(
            parameters=FORCING_PARAMETERS if forced else frozenset(),
            rest=sees_batch,
            own_contact_law=self.own_contact_law,
        )
        self._device = find_device(device)
        self._watch = RangeWatch(checkpoint.trained_range)

    def remember(self, past: State) -> State:
        """The last of ``history`` successive frames (on axis 1), with the others as its memory."""
        present = past.select((slice(None), -1))
        if self.history == 1:
            return present
        earlier = past.velocity[:, :-1] - past.velocity[:, -1:]
        return replace(present, memory=np.moveaxis(earlier, 1, -1))

    def outside_training(self, state: State) -> NDArray[np.bool_]:
        return too_fast(state, self._watch.trained_range)

    def advance(self, state: State, n_steps: int) -> State:
        checked_parameters(state, self.scenario, self.traits.parameters)
        if state.rest is not None and not self.traits.rest:
            raise FloeError("This model cannot obey state.rest. Use the backend 'dem' or 'cn'.")
        self._watch.check(speed=float(np.fmax.reduce(np.abs(state.velocity), None, initial=0.0)))
        size = max(1, GROUP_FLOES // self.scenario.n_floes) if self._device.type == "cpu" else 2**31
        with torch.no_grad(), one_thread():
            groups = [
                self._advance_group(state.select(slice(first, first + size)), n_steps)
                for first in range(0, len(state.position), size)
            ]
        fields = {
            name: torch.cat(parts).cpu().numpy()
            for name, parts in zip(TensorState._fields, zip(*groups, strict=True), strict=True)
            if parts[0] is not None
        }
        return State.of_arrays(state.copy().arrays() | fields)

    def _advance_group(self, group: State, n_steps: int) -> TensorState:
        arrays = (getattr(group, name) for name in TensorState._fields)
        state = TensorState._make(None if a is None else self._tensor(a) for a in arrays)
        if self.scenario.dimensions == 1 and not state.position.isfinite().all(dim=1).any():
            # Even a diverged group takes one step, so that every group returns the same fields.
            n_steps = min(n_steps, self.stride)
        if group.parameters or group.rest is not None:
            return self.network(state, n_steps, given=group)
        return self.network(state, n_steps)

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=torch.float64, device=self._device)


def find_device(name: str | torch.device) -> torch.device:
    """The device, if this machine has it. ``"auto"`` is a CUDA GPU where there is one."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).split("\n")[0].split(". ")[0][:100]
        raise FloeError(
            f"Cannot use the device {name!r}: {cause}. Use 'cpu', or one with float64 that this "
            "machine has, such as 'cuda:0'."
        ) from None
    return device


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums round differently on other thread counts, and a thread pool hangs after a fork."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def repeatable() -> Iterator[None]:
    """One thread for torch and for BLAS, and the caller's torch generator left as it was."""
    with one_math_thread(), torch.random.fork_rng(devices=[]):
        yield
