"""Asking the processor for memory ahead of its use."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from floe_env.runtime.compiler.jit import INTERPRETED, intrinsic

_LINE = 64


@intrinsic
def _prefetch(typing: Any, records: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        number, size = ir.IntType(32), context.get_abi_sizeof(context.get_data_type(records.dtype))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        first = context.make_array(records)(context, builder, arguments[0]).data
        item = builder.gep(first, [arguments[1]])
        for offset in range(0, size, _LINE):
            address = builder.gep(builder.bitcast(item, cgutils.voidptr_t), [number(offset)])
            # For reading, into every level of the cache, as data.
            builder.call(fetch, [address, number(0), number(3), number(1)])

    return types.void(records, types.intp), generate


def _do_nothing(records: Any, index: Any) -> None:
    pass


# ``prefetch(records, index)`` starts to load an item of an array, taken as flat. Any index is safe.
prefetch = _do_nothing if INTERPRETED else _prefetch
