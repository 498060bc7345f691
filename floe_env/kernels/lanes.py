"""Eight float64 values that compiled code treats as one.

Numba's automatic vectoriser cannot carry a value from one floe to the next in a register. This
type says so directly, and LLVM maps it onto whatever vector instructions the processor has.
Arithmetic, ``min``, ``max`` and ``math.sqrt`` act lane by lane and round as scalars do, so a
function written for floats compiles for lanes too. These functions exist only inside kernels.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from floe_env.kernels.pointers import element_address

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _widen(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES([0] * WIDTH))


def _call(builder: Any, name: str, arguments: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, arguments)


def _choose(comparison: str, builder: Any, a: Any, b: Any) -> Any:
    # Where a is NaN this gives b, which keeps a diverged run out of the run stored beside it.
    return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = element_address(context, builder, signature.args[0], *arguments[:2])
    return builder.bitcast(address, _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """``array[index : index + WIDTH]`` of a flat float64 array or pointer, with no bounds check."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """The reverse of ``load``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _LANES), generate


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """A function of two lanes. A float in either place stands for eight of itself."""

    @intrinsic
    def function(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(builder, *(_widen(builder, value) for value in arguments))

        return _LANES(*(x if x == _LANES else types.float64 for x in (a, b))), generate

    return function


def _window(offset: int) -> Any:
    indices = _INDICES(list(range(offset, offset + WIDTH)))
    return _binary(lambda builder, a, b: builder.shuffle_vector(a, b, indices))


# For two successive groups a and b: the right neighbours of a, and the left neighbours of b.
right_neighbours = _window(1)
left_neighbours = _window(WIDTH - 1)


def _define(symbol: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    function = _binary(emit)

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures.
        return (lambda a, b: function(a, b)) if _LANES in (a, b) else None

    overload(symbol, jit_options={"forceinline": True})(choose)


_define(operator.add, lambda builder, a, b: builder.fadd(a, b))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(max, partial(_choose, ">"))
_define(min, partial(_choose, "<"))


@intrinsic
def _square_root(typing: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "sqrt", arguments)

    return _LANES(_LANES), generate


@overload(math.sqrt, jit_options={"forceinline": True})
def _sqrt(values):  # type: ignore[no-untyped-def]
    return (lambda values: _square_root(values)) if values == _LANES else None


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c in one rounding, which IEEE 754 makes the same on every processor.

    Three floats give a float.
    """
    result = _LANES if _LANES in (a, b, c) else types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if result != _LANES:
            return builder.fma(*arguments)
        return _call(builder, "fma", [_widen(builder, value) for value in arguments])

    return result(*(x if x == _LANES else types.float64 for x in (a, b, c))), generate


@intrinsic
def smallest(typing: Any, values: Any) -> Any:
    """The least of the lanes, as a float."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        least = arguments[0]
        for distance in (4, 2, 1):
            partners = _INDICES([lane ^ distance for lane in range(WIDTH)])
            least = _choose("<", builder, least, builder.shuffle_vector(least, least, partners))
        return builder.extract_element(least, ir.IntType(32)(0))

    return types.float64(_LANES), generate
