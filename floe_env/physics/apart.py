"""Kernels that are compiled apart from their callers, and only once a scenario needs them.

Numba would compile such a kernel again into every caller, whether or not a run ever reaches it.
Here a caller holds only its address, which is good in one process and so must never be pickled.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import types

from floe_env.runtime.compiler import jit

Function = TypeVar("Function", bound=Callable[..., Any])


def borrowing(function: Function) -> Function:
    """As ``inlined``, for a helper that neither makes nor returns an array.

    It counts no references to the arrays that it is given, which would cost as much as its work.
    """
    return cast(Function, jit._compile(function, forceinline=True, _nrt=False))


def apart(target: Any, example: Callable[[], tuple[Any, ...]], result: Any) -> tuple[Any, Any]:
    """``address()``, which compiles ``target``, and ``call(address, arguments)`` for kernels.

    ``example()`` gives arguments of the right types, and ``result`` is the type returned.
    """
    if jit.INTERPRETED:
        return lambda: 1, lambda _, arguments: target(*arguments)

    @cache
    def kinds() -> tuple[Any, ...]:
        return tuple(map(numba.typeof, example()))

    @cache
    def address() -> int:
        target.compile(kinds())
        compiled = target.overloads[kinds()]
        assert compiled.signature.return_type == result
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    @jit.intrinsic
    def call(typing: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            convention = context.call_conv
            shape = convention.get_function_type(result, kinds())
            values = [builder.extract_value(given[1], k) for k in range(len(kinds()))]
            function = builder.inttoptr(given[0], shape.as_pointer())
            status, value = convention.call_function(builder, function, result, kinds(), values)
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
            return value

        return result(types.int64, types.BaseTuple.from_types(kinds())), generate

    return address, call
