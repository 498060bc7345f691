"""A job is a tuple of arrays and numbers, which one thread can hand to another in compiled code."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from floe_env.runtime.compiler.jit import INTERPRETED, intrinsic, pointer

# Each field takes one int64 of the memory that a job is posted in.
MOST_FIELDS = 16


@intrinsic
def as_pointers(typing: Any, job: Any) -> Any:
    """The job with a pointer for each of its contiguous arrays."""
    kinds = [types.CPointer(k.dtype) if isinstance(k, types.Array) else k for k in job]
    result = types.BaseTuple.from_types(kinds)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields = [
            context.make_array(k)(context, builder, v).data if isinstance(k, types.Array) else v
            for k, v in zip(job, cgutils.unpack_tuple(builder, *arguments), strict=True)
        ]
        return context.make_tuple(builder, result, fields)

    return (result(job), generate) if len(job) <= MOST_FIELDS else None


@intrinsic
def post(typing: Any, memory: Any, job: Any) -> Any:
    """Write what ``as_pointers`` gave at an int64 pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[1], builder.bitcast(arguments[0], arguments[1].type.as_pointer()))

    return types.void(memory, job), generate


@intrinsic
def posted(typing: Any, memory: Any, like: Any) -> Any:
    """The job that was posted there, whose fields must have the types of ``like``'s."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.bitcast(arguments[0], arguments[1].type.as_pointer()))

    return like(memory, like), generate


if INTERPRETED:

    def as_pointers(job: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(pointer(part, 0) if isinstance(part, np.ndarray) else part for part in job)
