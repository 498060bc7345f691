"""Lanes read from and written to scattered places, with no bounds check.

``places`` is a pointer to eight int32. The processor's own gather instruction is
slower than this on many machines, and cannot take a place's neighbours in the same read.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from floe_env.runtime.compiler.jit import INTERPRETED, intrinsic
from floe_env.runtime.compiler.lanes import MASK, WHOLE, WIDTH, LanesType, as_bits, shuffle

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
        parts = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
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
        halves.append(_dealt(builder, [shuffle(builder, a, b, order) for a, b in pairs], block))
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
            records = shuffle(builder, every, every, order)
            for index, lane in enumerate(lanes):
                record = shuffle(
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
        bits, row = as_bits(builder, arguments[1]), ir.VectorType(_I8, WIDTH)
        lanes = builder.load(builder.gep(builder.bitcast(table, row.as_pointer()), [bits]), align=1)
        start = builder.insert_element(WHOLE.vector(None), arguments[2], _I32(0))
        found = builder.add(
            builder.zext(lanes, WHOLE.vector), shuffle(builder, start, start, [0] * WIDTH)
        )
        builder.store(found, builder.bitcast(arguments[0], WHOLE.vector.as_pointer()), align=4)
        return builder.ctpop(bits)

    return types.int64(target, MASK, types.int32), generate


if INTERPRETED:
    from floe_env.runtime.compiler.interpreted import (  # noqa: F401
        gather,
        gather_fours,
        gather_pairs,
        list_true,
        listed,
        scatter,
    )
