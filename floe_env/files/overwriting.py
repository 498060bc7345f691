"""The rule that a call's outputs replace none of its inputs, nor each other."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import wraps
from inspect import signature
from pathlib import Path
from typing import Any, TypeVar, cast

from floe_env.errors import FloeError
from floe_env.files.scenarios import ScenarioDraft
from floe_env.physics.scenario import BaseScenario
from floe_env.runtime.atomic import check_not_output, file_identity, matching_files, writing_to

Function = TypeVar("Function", bound=Callable[..., Any])

_OUTPUTS = ("out", "plot", "plot_law", "field", "field_plot", "strain")


def sparing_inputs(function: Function) -> Function:
    """Make a library call refuse, before any work, to write over a file that it is given.

    Its outputs are the arguments named in ``_OUTPUTS``. Every other argument counts as an input
    wherever it names a file, so a new input needs no care.
    """
    parameters = signature(function)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with inputs_spared(parameters.bind(*arguments, **keywords).arguments):
            return function(*arguments, **keywords)

    return cast(Function, call)


@contextmanager
def inputs_spared(arguments: Mapping[str, Any]) -> Iterator[None]:
    outputs: dict[object, str] = {}
    for name in _OUTPUTS:
        if isinstance(path := arguments.get(name), str | os.PathLike):
            label = f"{name} ({path})"
            if (other := outputs.setdefault(file_identity(path), label)) != label:
                raise FloeError(f"{other} and {label} are the same file. Give two names.")
    with writing_to(outputs):
        for name in arguments.keys() - _OUTPUTS if outputs else ():
            value = arguments[name]
            for source in _files_in(_with_settings(value) if name == "scenario" else value):
                check_not_output(source)
        yield


def _with_settings(scenario: Any) -> Any:
    """A scenario's file and what it says. The call itself reports any fault in them."""
    with suppress(FloeError), warnings.catch_warnings(action="ignore"):
        draft = ScenarioDraft.of(scenario)
        return [draft.file, draft.values]
    return scenario


def _files_in(value: Any) -> Iterator[Path]:
    if isinstance(value, BaseScenario):
        value = value.model_dump(exclude_unset=True)
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            if not isinstance(item, int | float):
                yield from _files_in(item)
    elif isinstance(value, str | os.PathLike):
        with suppress(OSError, ValueError):
            yield from matching_files(value)
