"""SIMD vectors: eight values that compiled code treats as one.

Numba's automatic vectoriser cannot carry a value from one floe to the next in a register. This
type says so directly, and LLVM maps it onto whatever vector instructions the processor has.
Lanes hold float64, float32, int32 or the truth of a comparison. Arithmetic, ``abs``, ``min``,
``max`` and ``math.sqrt`` act lane by lane and round as scalars do, so a function written for floats
compiles for lanes too. A number stands for eight of itself. Lanes exist only inside kernels.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from floe_env.runtime.compiler.jit import INTERPRETED, element_address, intrinsic

WIDTH = 8
# For annotations. The kind of element is plain from how the lanes were made.
Lanes = Any

_ELEMENTS = {
    types.float64: ir.DoubleType(),
    types.float32: ir.FloatType(),
    types.int32: ir.IntType(32),
    types.boolean: ir.IntType(1),
}


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        super().__init__(name=f"Lanes({dtype})")
        self.dtype = dtype

    @property
    def vector(self) -> Any:
        return ir.VectorType(_ELEMENTS[self.dtype], WIDTH)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, kind.vector)


MASK, WHOLE = LanesType(types.boolean), LanesType(types.int32)


def _shuffle(builder: Any, a: Any, b: Any, order: Any) -> Any:
    """The elements of ``a`` and then ``b`` in a new order."""
    order = list(order)
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(order))


def _kind_of(*operands: Any) -> Any:
    """The one kind of lanes among operands that are otherwise numbers, or ``None``."""
    kinds = {each for each in operands if not isinstance(each, types.Number)}
    kind = kinds.pop() if len(kinds) == 1 else None
    return kind if isinstance(kind, LanesType) else None


def _as(context: Any, builder: Any, kind: Any, given: Any, values: Any) -> list[Any]:
    """``values``, of the types ``given``, with each number made into ``kind``."""
    found = []
    for value, own in zip(values, given, strict=True):
        if isinstance(own, LanesType):
            found.append(value)
        elif isinstance(kind, LanesType):
            number = context.cast(builder, value, own, kind.dtype)
            first = builder.insert_element(kind.vector(None), number, ir.IntType(32)(0))
            found.append(_shuffle(builder, first, first, [0] * WIDTH))
        else:
            found.append(context.cast(builder, value, own, kind))
    return found


def _call(name: str, builder: Any, *arguments: Any) -> Any:
    value = arguments[0].type
    element = getattr(value, "element", value)
    name = f"llvm.{name}.{'' if element is value else f'v{WIDTH}'}{element.intrinsic_name}"
    kind = ir.FunctionType(value, [value] * len(arguments))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _choose(comparison: str, builder: Any, a: Any, b: Any) -> Any:
    # Where a is NaN this gives b, which keeps a diverged run out of the run stored beside it.
    return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _arithmetic(name: str, builder: Any, a: Any, b: Any) -> Any:
    return getattr(builder, name if a.type == WHOLE.vector else f"f{name}")(a, b)


def _compare(comparison: str, builder: Any, a: Any, b: Any) -> Any:
    return builder.fcmp_ordered(comparison, a, b)


def _define(symbol: Any, emit: Callable[..., Any], operands: int, result: Any = None) -> None:
    """Teach Numba an operator directly: an ``overload`` would be compiled for each kind."""

    def kind(*given: Any) -> Any:
        return _kind_of(*given) and (result or _kind_of(*given))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = signature.args
        return emit(builder, *_as(context, builder, _kind_of(*given), given, arguments))

    if operands == 1:
        type_callable(symbol)(lambda _: lambda a: kind(a))
        lower_builtin(symbol, LanesType)(generate)
        return
    type_callable(symbol)(lambda _: lambda a, b: kind(a, b))
    for pair in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(symbol, *pair)(generate)


_define(operator.add, partial(_arithmetic, "add"), 2)
_define(operator.sub, partial(_arithmetic, "sub"), 2)
_define(operator.mul, partial(_arithmetic, "mul"), 2)
_define(operator.truediv, partial(_arithmetic, "div"), 2)
_define(operator.neg, lambda builder, a: builder.fneg(a), 1)
_define(operator.lt, partial(_compare, "<"), 2, MASK)
_define(operator.le, partial(_compare, "<="), 2, MASK)
_define(operator.gt, partial(_compare, ">"), 2, MASK)
_define(operator.ge, partial(_compare, ">="), 2, MASK)
_define(operator.eq, partial(_compare, "=="), 2, MASK)
_define(operator.and_, lambda builder, a, b: builder.and_(a, b), 2)
_define(operator.or_, lambda builder, a, b: builder.or_(a, b), 2)
_define(operator.invert, lambda builder, a: builder.not_(a), 1)
_define(max, partial(_choose, ">"), 2)
_define(min, partial(_choose, "<"), 2)
_define(abs, partial(_call, "fabs"), 1)
_define(math.sqrt, partial(_call, "sqrt"), 1)


@type_callable(operator.getitem)
def _type_lane(typing: Any) -> Any:
    return lambda values, lane: values.dtype if isinstance(values, LanesType) else None


@lower_builtin(operator.getitem, LanesType, types.Integer)
def _lane(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_element(*arguments)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    address = element_address(context, builder, signature.args[0], *arguments[:2])
    return builder.bitcast(address, kind.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """``array[index : index + WIDTH]`` of a contiguous array or a pointer, with no bounds check."""
    kind = LanesType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, kind.vector), align=4)

    return kind(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """The reverse of ``load``."""
    kind = LanesType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (lanes,) = _as(context, builder, kind, [values], arguments[2:])
        builder.store(lanes, _address(context, builder, signature, arguments, kind.vector), align=4)

    return _kind_of(kind, values) and (types.void(array, types.intp, values), generate)


def _either(emit: Callable[..., Any], *operands: Any) -> Any:
    """The typing of a function that gives lanes, or a float where every operand is one."""
    numbers = all(isinstance(each, types.Number) for each in operands)
    kind = types.float64 if numbers else _kind_of(*operands)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *_as(context, builder, kind, operands, arguments))

    return kind and (kind(*operands), generate)


@intrinsic
def right_neighbours(typing: Any, a: Any, b: Any) -> Any:
    """The right neighbours of ``a``, which ``b`` follows."""
    return _either(partial(_shuffle, order=range(1, WIDTH + 1)), a, b)


@intrinsic
def left_neighbours(typing: Any, a: Any, b: Any) -> Any:
    """The left neighbours of ``b``, which follows ``a``."""
    return _either(partial(_shuffle, order=range(WIDTH - 1, 2 * WIDTH - 1)), a, b)


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c in one rounding, which IEEE 754 makes the same on every processor."""
    return _either(partial(_call, "fma"), a, b, c)


@intrinsic
def floor(typing: Any, values: Any) -> Any:
    return _either(partial(_call, "floor"), values)


@intrinsic
def where(typing: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    """As NumPy's. Two numbers give float64 lanes."""
    kind = _kind_of(then, otherwise) or LanesType(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        choices = _as(context, builder, kind, signature.args[1:], arguments[1:])
        return builder.select(arguments[0], *choices)

    return kind(MASK, then, otherwise), generate


def _conversion(dtype: Any) -> Any:
    kind = LanesType(dtype)

    @intrinsic
    def convert(typing: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if not isinstance(values, LanesType) or values == kind:
                return _as(context, builder, kind, [values], arguments)[0]
            if WHOLE in (kind, values):
                return (builder.fptosi if kind == WHOLE else builder.sitofp)(
                    *arguments, kind.vector
                )
            wider = dtype.bitwidth > values.dtype.bitwidth
            return (builder.fpext if wider else builder.fptrunc)(*arguments, kind.vector)

        return kind(values), generate

    return convert


# Each makes such lanes of a number or of other lanes. ``as_int32`` drops the fraction.
as_float64 = _conversion(types.float64)
as_float32 = _conversion(types.float32)
as_int32 = _conversion(types.int32)


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """0.0 to 7.0."""
    kind = LanesType(types.float64)
    return kind(), lambda *_: kind.vector([float(lane) for lane in range(WIDTH)])


@intrinsic
def count_true(typing: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(_as_bits(builder, *arguments))

    return types.int64(MASK), generate


def _as_bits(builder: Any, mask: Any) -> Any:
    """A mask as an integer with a bit for each lane."""
    return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(64))


@intrinsic
def octaves(typing: Any, values: Any) -> Any:
    """log₂ of float32 lanes at the powers of two, and linear between. It is read off the bits."""
    kind = LanesType(types.float32)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.sub(builder.bitcast(arguments[0], WHOLE.vector), WHOLE.vector(127 << 23))
        return builder.fmul(builder.sitofp(bits, kind.vector), kind.vector(2.0**-23))

    return kind(kind), generate


@intrinsic
def smallest(typing: Any, values: Any) -> Any:
    """The least of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        least = arguments[0]
        for distance in (4, 2, 1):
            partners = _shuffle(builder, least, least, (lane ^ distance for lane in range(WIDTH)))
            least = _choose("<", builder, least, partners)
        return builder.extract_element(least, ir.IntType(32)(0))

    return values.dtype(values), generate


# Gathers and scatters check no bounds. ``places`` is a pointer to eight int32. The processor's own
# gather is slower than this on many machines, and cannot take a place's neighbours in one read.

_I8, _I32, _I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)


def _addresses(builder: Any, arguments: Any, record: Any) -> list[Any]:
    base, places = arguments[:2]
    numbers = (builder.load(builder.gep(places, [_I32(lane)])) for lane in range(WIDTH))
    found = [builder.gep(base, [builder.sext(number, _I64)]) for number in numbers]
    return [builder.bitcast(address, record.as_pointer()) for address in found]


@intrinsic
def listed(typing: Any, numbers: Any) -> Any:
    """A pointer to a copy of int32 lanes, which must not outlive the calling kernel."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        copy = builder.bitcast(cgutils.alloca_once_value(builder, *arguments), _I32.as_pointer())
        # Reading numbers from memory is cheaper than taking them out of a register. This empty
        # assembly keeps LLVM from doing the latter.
        builder.asm(ir.FunctionType(ir.VoidType(), [copy.type]), "", "r,~{memory}", [copy], True)
        return copy

    return types.CPointer(types.int32)(WHOLE), generate


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return parts[0]


def _lanes_by_vector(count: int, block: int) -> list[list[int]]:
    """Whose records make up each of ``count`` vectors, if each stays in its lane's 128 bits."""
    return [
        [lane for lane in range(WIDTH) if lane % block * count // block == vector]
        for vector in range(count)
    ]


def _dealt(builder: Any, vectors: list[Any], block: int) -> list[Any]:
    """Interleaved fields taken apart. No value leaves its 128 bits, which is the cheap way."""
    if len(vectors) == 1:
        return vectors
    halves = []
    for parity in (0, 1):
        order = [
            start + side + place
            for start in range(0, WIDTH, block)
            for side in (0, WIDTH)
            for place in range(parity, block, 2)
        ]
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        halves.append(_dealt(builder, [_shuffle(builder, a, b, order) for a, b in pairs], block))
    return [field for pair in zip(*halves, strict=True) for field in pair]


def _gather(count: int) -> Any:
    @intrinsic
    def gather(typing: Any, source: Any, places: Any) -> Any:
        kind, block = LanesType(source.dtype), 128 // source.dtype.bitwidth
        result = kind if count == 1 else types.UniTuple(kind, count)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            addresses = _addresses(builder, arguments, ir.VectorType(kind.vector.element, count))
            records = [builder.load(address, align=4) for address in addresses]
            groups = _lanes_by_vector(count, block)
            vectors = [_joined(builder, [records[lane] for lane in lanes]) for lanes in groups]
            fields = _dealt(builder, vectors, block)
            return fields[0] if count == 1 else context.make_tuple(builder, result, fields)

        return result(source, places), generate

    return gather


# ``source[places]``, then also ``source[places + 1]`` and so on. Fours are for 32-bit values.
gather, gather_pairs, gather_fours = map(_gather, (1, 2, 4))


@intrinsic
def scatter(typing: Any, target: Any, places: Any, values: Any) -> Any:
    """The reverse of a gather: ``values`` is a tuple of one, two or four lanes."""
    count, block = len(values), 128 // target.dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        fields = cgutils.unpack_tuple(builder, arguments[2])
        addresses = _addresses(builder, arguments, ir.VectorType(fields[0].type.element, count))
        every = _joined(builder, fields)
        for lanes in _lanes_by_vector(count, block):
            order = (lane + WIDTH * field for lane in lanes for field in range(count))
            records = _shuffle(builder, every, every, order)
            for index, lane in enumerate(lanes):
                record = _shuffle(
                    builder, records, records, range(index * count, (index + 1) * count)
                )
                builder.store(record, addresses[lane], align=4)

    return types.void(target, places, types.UniTuple(LanesType(target.dtype), count)), generate


@intrinsic
def list_true(typing: Any, target: Any, mask: Any, first: Any) -> Any:
    """Write ``first`` + the number of each true lane at an int32 pointer, and return how many.

    It writes eight values in all.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lists = b"".join(
            bytes(lane for lane in range(WIDTH) if bits >> lane & 1).ljust(WIDTH, b"\0")
            for bits in range(1 << WIDTH)
        )
        table = context.insert_unique_const(
            builder.module, "true_lanes", cgutils.make_bytearray(lists)
        )
        bits, row = _as_bits(builder, arguments[1]), ir.VectorType(_I8, WIDTH)
        lanes = builder.load(builder.gep(builder.bitcast(table, row.as_pointer()), [bits]), align=1)
        start = builder.insert_element(WHOLE.vector(None), arguments[2], _I32(0))
        found = builder.add(
            builder.zext(lanes, WHOLE.vector), _shuffle(builder, start, start, [0] * WIDTH)
        )
        builder.store(found, builder.bitcast(arguments[0], WHOLE.vector.as_pointer()), align=4)
        return builder.ctpop(bits)

    return types.int64(target, MASK, types.int32), generate


if INTERPRETED:
    from floe_env.runtime.compiler.interpreted import (  # noqa: F401
        as_float32,
        as_float64,
        as_int32,
        count_true,
        floor,
        gather,
        gather_fours,
        gather_pairs,
        lane_numbers,
        left_neighbours,
        list_true,
        listed,
        load,
        multiply_add,
        octaves,
        right_neighbours,
        scatter,
        smallest,
        store,
        where,
    )
