"""The ways to compile a kernel, and what a kernel can use besides Python and NumPy."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending, types
from numba.core import cgutils, event

from floe_env.errors import PACKAGES, warn

Function = TypeVar("Function", bound=Callable[..., Any])
# Stands for a kernel in this process only. Pass it as an argument or in a tuple, never in an array.
Handle = Any
# Indexed like a flat array, with no negative indices. It does not keep its array alive.
Pointer = Any

# Whether NUMBA_DISABLE_JIT is set. An intrinsic then needs a plain form: see ``interpreted``.
INTERPRETED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]

# Callers leave out an intrinsic's first argument, which Numba's own annotations do not know.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic
# A plain integer in compiled code, where a literal would have its callee compiled once more.
as_index: Callable[[Any], int] = cast(Any, np.int64)

# Left unsaid, forceinline would be inherited from an ``inlined`` caller.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": False}


def _working_patches() -> Any:
    """The module ``patches``, or ``None`` where kernels have to be plain ``numba.njit``."""
    if INTERPRETED or os.environ.get("FLOE_PLAIN_NUMBA", "0") not in ("", "0"):
        return None
    try:
        from floe_env.runtime.compiler import patches, probe

        probe.check_patches()
    except Exception as error:  # A change inside Numba can raise anything.
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:120]
        warn(
            f"floe-env's shortcuts do not fit Numba {numba.__version__} ({cause}), so kernels are "
            "compiled by plain numba.njit, anew in each process. Results are the same. For a quick "
            "start, install the Numba of floe-env's constraints.txt."
        )
        return None
    return patches


_patches = _working_patches()


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and release the GIL while running.

    There is no ``fastmath``: the dynamics are chaotic, so a result must not depend on how the
    compiler regroups a sum.
    """
    return _compile(function)


def inlined(function: Function) -> Function:
    """As ``kernel``, for a small helper that must dissolve into its caller's loop."""
    return _compile(function, forceinline=True)


def borrowing(function: Function) -> Function:
    """As ``inlined``, for a helper that neither makes nor returns an array.

    It counts no references to the arrays that it is given, which would cost as much as its work.
    """
    return _compile(function, forceinline=True, _nrt=False) if _patches else inlined(function)


def expanded(function: Function) -> Function:
    """The function's text is copied into the kernel that calls it.

    This is for a closure over other kernels, which cannot be kept on disk although its caller can.
    """
    return cast(Function, (_compile if INTERPRETED else numba.njit(inline="always"))(function))


def separate(function: Function) -> Function:
    """As ``kernel``, for a large function that callers share and call by its address.

    It is compiled and kept once for all of them. If it is annotated to return ``None``, ``bool``,
    ``int``, ``float`` or an array as ``Annotated[..., dtype, dimensions]``, that waits until a run
    reaches it. Callers give its arguments by position.
    """
    return _patches.compile_separately(function, **_OPTIONS) if _patches else kernel(function)


def ahead(function: Function) -> Function:
    """As ``separate``, for a function that nearly every run reaches: see ``expect``."""
    expect(compiled := separate(function))
    return compiled


def expect(callee: Callable[..., Any], *arguments: Any) -> None:
    """Let a spare core compile a kernel that will soon be needed. This changes no result.

    ``arguments`` are any of the types that Python will call it with. A ``separate`` kernel with an
    annotated result needs none: it is begun as soon as a caller's types are known.
    """
    if _patches:
        _patches.expect(callee, arguments)


def handle_of(callee: Callable[..., None]) -> Handle:
    """A ``separate`` kernel as a value, which a kernel calls by ``call_handle(handle, arguments)``.

    The caller is compiled once for all callees.
    """
    return _patches.handle_of(callee) if _patches else callee


def _compile(function: Function, **options: Any) -> Function:
    if INTERPRETED:
        return cast(Function, interpret(function))
    if _patches:
        return _patches.compile_kernel(function, **_OPTIONS | options)
    # Numba's own cache would run stale code after an upgrade of a callee in another file.
    return numba.njit(**_OPTIONS | options)(function)


def _call_directly(callee: Callable[..., None], arguments: tuple[Any, ...]) -> None:
    """This is ``expanded``, or Numba would take a callee that has its own for a recursion."""
    callee(*arguments)


@intrinsic
def out_of_line(typing: Any) -> Any:
    """Call this first in a kernel, also a ``borrowing`` one, to keep it from being inlined."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.discard("alwaysinline")
        builder.function.attributes.add("noinline")

    return numba.void(), generate


@intrinsic
def pointer(typing: Any, source: Any, offset: Any) -> Any:
    """The address of ``source[offset]``, for a contiguous array or another pointer.

    It is for kernels whose time would otherwise go to index checks and reference counts.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return element_address(context, builder, signature.args[0], *arguments)

    return types.CPointer(source.dtype)(source, types.intp), generate


def element_address(context: Any, builder: Any, kind: Any, source: Any, offset: Any) -> Any:
    """What ``pointer`` compiles to, for use in other intrinsics."""
    if isinstance(kind, types.Array):
        source = context.make_array(kind)(context, builder, source).data
    return builder.gep(source, [offset], inbounds=True)


@extending.intrinsic(prefer_literal=True)
def _stack_array(typing: Any, size: Any) -> Any:
    kind = types.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count, stride = (context.get_constant(types.intp, n) for n in (size.literal_value, 8))
        data = cgutils.alloca_once(builder, context.get_value_type(kind.dtype), size.literal_value)
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array, data=data, shape=[count], strides=[stride], itemsize=stride, meminfo=None
        )
        return array._getvalue()

    return (kind(size), generate) if isinstance(size, types.IntegerLiteral) else None


# A constant number of float64 on the calling kernel's stack. It must not outlive that kernel.
stack_array: Callable[[int], Any] = np.zeros if INTERPRETED else cast(Any, _stack_array)

if INTERPRETED:
    from floe_env.runtime.compiler.interpreted import interpret, out_of_line, pointer  # noqa: F401

call_handle: Callable[[Handle, tuple[Any, ...]], None] = (
    _patches.call_handle if _patches else expanded(_call_directly)
)


class _Notice(event.Listener):
    """Explains the pause while kernels are compiled: once, on a terminal or in a notebook."""

    told = False
    even_in_logs = False

    def on_start(self, event: event.Event) -> None:
        package = str(event.data["dispatcher"].py_func.__module__).partition(".")[0]
        if self.told or package not in PACKAGES or sys.stderr is None:
            return
        watched = self.even_in_logs or sys.stderr.isatty() or "ipykernel" in sys.modules
        if watched and multiprocessing.parent_process() is None:
            self.told = True
            kept = ", and is kept for later runs" if _patches else ""
            print(f"Note: Compiling. This can take a minute{kept}.", file=sys.stderr)

    def on_end(self, event: event.Event) -> None:
        pass


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


@contextmanager
def announcing_in_logs() -> Iterator[None]:
    _NOTICE.even_in_logs = True
    try:
        yield
    finally:
        _NOTICE.even_in_logs = False
