"""Plain-Python forms of what exists only in compiled code, for ``NUMBA_DISABLE_JIT=1``.

They let a debugger step through a kernel. Results agree with compiled ones to rounding.
"""

import builtins
import math
from collections.abc import Callable
from functools import reduce, wraps
from types import SimpleNamespace
from typing import Any

import numpy as np

WIDTH = 8


class _Pointer:
    """A place in a flat array, from which an index may count backwards."""

    def __init__(self, values: Any, offset: int) -> None:
        self.values, self.offset = values, offset

    def __getitem__(self, index: Any) -> Any:
        found = self.values[self.offset + np.asarray(index, np.intp)]
        return found.astype(np.float64) if found.dtype == np.float32 else found

    def __setitem__(self, index: Any, value: Any) -> None:
        self.values[self.offset + np.asarray(index, np.intp)] = value


def pointer(source: Any, offset: int) -> _Pointer:
    if isinstance(source, _Pointer):
        return _Pointer(source.values, source.offset + int(offset))
    return _Pointer(source.reshape(-1), int(offset))


def load(array: Any, index: int) -> Any:
    return pointer(array, index)[range(WIDTH)]


def store(array: Any, index: int, values: Any) -> None:
    pointer(array, index)[range(WIDTH)] = values


def listed(numbers: Any) -> _Pointer:
    return pointer(numbers, 0)


def gather(source: Any, places: Any) -> Any:
    return source[load(places, 0)]


def gather_pairs(source: Any, places: Any) -> Any:
    return [source[load(places, 0) + field] for field in range(2)]


def gather_fours(source: Any, places: Any) -> Any:
    return [source[load(places, 0) + field] for field in range(4)]


def scatter(target: Any, places: Any, values: Any) -> None:
    for field, lanes in enumerate(values):
        target[load(places, 0) + field] = lanes


def list_true(target: Any, mask: Any, first: int) -> int:
    found = np.flatnonzero(mask)
    target[range(len(found))] = first + found
    return len(found)


def right_neighbours(a: Any, b: Any) -> Any:
    return np.append(a[1:], b[0])


def left_neighbours(a: Any, b: Any) -> Any:
    return np.append(a[-1], b[:-1])


def multiply_add(a: Any, b: Any, c: Any) -> Any:
    return a * b + c


def where(mask: Any, then: Any, otherwise: Any) -> Any:
    return np.where(mask, then, otherwise)


def as_float64(values: Any) -> Any:
    return np.full(WIDTH, values, np.float64)


# These stay in float64, which keeps NumPy's rules of promotion out of the way.
as_float32 = as_float64


def as_int32(values: Any) -> Any:
    return as_float64(values).astype(np.int64)


def lane_numbers() -> Any:
    return np.arange(float(WIDTH))


def count_true(mask: Any) -> int:
    return int(np.count_nonzero(mask))


def octaves(values: Any) -> Any:
    return (values.view(np.int64) - (1023 << 52)) * 2.0**-52


def smallest(values: Any) -> Any:
    return values.min()


def floor(values: Any) -> Any:
    return np.floor(values)


def out_of_line() -> None:
    pass


def _by_lane(builtin: Callable[..., Any], beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def choose(*values: Any, **options: Any) -> Any:
        if len(values) > 1 and any(isinstance(value, np.ndarray) for value in values):
            return reduce(lambda a, b: np.where(beats(a, b), a, b), values)
        return builtin(*values, **options)

    return choose


_FOR_LANES = {"min": _by_lane(builtins.min, np.less), "max": _by_lane(builtins.max, np.greater)}
# Names that a kernel's module may have imported.
_STAND_INS = {
    "math": SimpleNamespace(**vars(math) | {"sqrt": np.sqrt}),
    "carray": lambda start, size: start.values[start.offset : start.offset + size],
}


def interpret(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` with a kernel's arithmetic: it takes lanes, and gives NaN without a warning."""
    names = function.__globals__
    names |= _FOR_LANES | {name: _STAND_INS[name] for name in _STAND_INS.keys() & names.keys()}

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        # Python's own floats would raise an error on a division by zero.
        given = (np.float64(value) if type(value) is float else value for value in arguments)
        with np.errstate(all="ignore"):
            return function(*given, **keywords)

    return run
