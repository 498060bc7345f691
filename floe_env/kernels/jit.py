"""One way to compile a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and release the GIL while running.

    There is no ``fastmath``: the dynamics are chaotic, so a result must not depend on how the
    compiler regroups a sum.
    """
    return _compile(function)


def inlined(function: Function) -> Function:
    """As ``kernel``, for a small helper that must dissolve into its caller's loop."""
    return _compile(function, forceinline=True)


def _compile(function: Function, **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        # Neither the install nor the user's cache folder is writable.
        return numba.njit(function, **options)
