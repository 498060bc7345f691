"""A check that ``patches`` fits the Numba that is installed."""

from typing import NamedTuple

import numpy as np

from floe_env.runtime.compiler.patches import (
    OVERRIDDEN,
    call_handle,
    compile_kernel,
    compile_separately,
    handle_of,
)

_PASSED = ("passed",)


class _Total(NamedTuple):
    values: np.ndarray
    amount: float


@compile_kernel
def _doubled(value: float) -> float:
    return 2 * value


@compile_separately
def _add(total: _Total) -> None:
    total.values[0] += total.amount


@compile_kernel
def _sample(values: np.ndarray, handle: int) -> _Total:
    _add(_Total(values, _doubled(1.0)))
    call_handle(handle, (_Total(values, 3.0),))  # type: ignore[call-arg]
    return _Total(values, values[0])


def check_patches() -> None:
    """Raise an error unless every patch works. Kernels are tried once for each version of Numba."""
    for owner, names in OVERRIDDEN.items():
        for name in names:
            getattr(owner, name)
    files = _sample.files
    if files and files.load(_PASSED):
        return
    # The second is read from the disk, where there is one to write to.
    for sample in (_sample, compile_kernel(_sample.py_func)):
        if sample(np.ones(1), handle_of(_add)).amount != 6.0:
            raise ArithmeticError("a sample kernel gave a wrong result")
    if files:
        files.save(_PASSED, True)
