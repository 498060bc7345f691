"""Bare pointers for kernels whose time would otherwise go to index checks and reference counts."""

from typing import Any

from numba.core import types

from floe_env.runtime.compiler.jit import INTERPRETED, intrinsic

# Indexed like a flat array, with no negative indices. It does not keep its array alive.
Pointer = Any


@intrinsic
def pointer(typing: Any, source: Any, offset: Any) -> Any:
    """The address of ``source[offset]``, for a contiguous array or another pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return element_address(context, builder, signature.args[0], *arguments)

    return types.CPointer(source.dtype)(source, types.intp), generate


def element_address(context: Any, builder: Any, kind: Any, source: Any, offset: Any) -> Any:
    """What ``pointer`` compiles to, for use in other intrinsics."""
    if isinstance(kind, types.Array):
        source = context.make_array(kind)(context, builder, source).data
    return builder.gep(source, [offset], inbounds=True)


if INTERPRETED:
    from floe_env.runtime.compiler.interpreted import pointer  # noqa: F401
