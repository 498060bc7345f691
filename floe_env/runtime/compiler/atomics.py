"""What kernels on several threads need to work together without Python.

The operations act on an int64 pointer, and all threads see them in one order.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from floe_env.runtime.compiler.jit import intrinsic

_COUNTER = types.CPointer(types.int64)
# An instruction that rests the core for some tens of nanoseconds, where one is known.
_PAUSES = {"x86_64": ("llvm.x86.sse2.pause", ()), "aarch64": ("llvm.aarch64.isb", (15,))}
_PAUSES["arm64"] = _PAUSES["aarch64"]


@intrinsic
def atomic_load(typing: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(arguments[0], "seq_cst", 8)

    return types.int64(_COUNTER), generate


@intrinsic
def atomic_store(typing: Any, counter: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store_atomic(arguments[1], arguments[0], "seq_cst", 8)

    return types.void(_COUNTER, types.int64), generate


@intrinsic
def atomic_add(typing: Any, counter: Any, value: Any) -> Any:
    """Returns what the counter held before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", *arguments, "seq_cst")

    return types.int64(_COUNTER, types.int64), generate


@intrinsic
def pause(typing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if known := _PAUSES.get(binding.get_process_triple().partition("-")[0]):
            operands = [ir.IntType(32)(value) for value in known[1]]
            kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, known[0]), operands)

    return types.void(), generate
