"""One way to compile a kernel."""

from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending

from floe_env.runtime.compiler.addresses import call_by_address
from floe_env.runtime.compiler.compile_notice import announce_compilation
from floe_env.runtime.compiler.kernel_cache import keep_on_disk
from floe_env.runtime.compiler.linking import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])

# Whether NUMBA_DISABLE_JIT is set. An intrinsic then needs a plain form: see ``interpreted``.
INTERPRETED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]

# Callers leave out an intrinsic's first argument, which Numba's own annotations do not know.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and release the GIL while running.

    There is no ``fastmath``: the dynamics are chaotic, so a result must not depend on how the
    compiler regroups a sum.
    """
    # Left unsaid, forceinline would be inherited from an ``inlined`` caller.
    return _compile(function, forceinline=False)


def inlined(function: Function) -> Function:
    """As ``kernel``, for a small helper that must dissolve into its caller's loop."""
    return _compile(function, forceinline=True)


def separate(function: Function) -> Function:
    """As ``kernel``, for a large function that callers share and call by its address.

    It is compiled and kept once for all of them. If it is annotated to return ``None``, ``bool``,
    ``int`` or ``float``, that waits until a run reaches it. Callers give its arguments by position.
    """
    compiled = _compile(function, forceinline=False)
    if not INTERPRETED:
        # The cache goes by name, and must not mix this up with the form that Python calls.
        shared = FunctionType(function.__code__, function.__globals__)
        shared.__qualname__ = f"{function.__qualname__}_shared"
        call_by_address(compiled, _compile(shared, forceinline=False, no_cpython_wrapper=True))
    return cast(Function, compiled)


# A plain integer in compiled code, where a literal would have its callee compiled once more.
as_index: Callable[[Any], int] = cast(Any, np.int64)


@intrinsic
def out_of_line(typing: Any) -> Any:
    """Call this first in a kernel that should stay one function, and not be copied to each call."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add("noinline")

    return numba.void(), generate


if INTERPRETED:
    from floe_env.runtime.compiler.interpreted import interpret, out_of_line  # noqa: F401

announce_compilation()


def _compile(function: Function, **options: Any) -> Any:
    if INTERPRETED:
        return interpret(function)
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = Kernel(function, options)
    keep_on_disk(compiled, function)
    return compiled
