"""Calling a contact's map by its address, so that the solver is compiled once for every map."""

from functools import cache
from typing import Any

from numba.core import types

from floe_env.physics.rigid.response import Respond
from floe_env.runtime.compiler.jit import INTERPRETED, intrinsic

_ROWS = types.float64[:, ::1]
_ARGUMENTS = (types.float64[::1], types.float64, types.float64, _ROWS, _ROWS)


@cache
def address_of(respond: Any) -> Any:
    """Where the ``kernel`` lies in this process, once it is compiled."""
    if INTERPRETED:
        return respond
    respond.compile(_ARGUMENTS)
    compiled = respond.overloads[_ARGUMENTS]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def _compiled_call(typing: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        kind = context.call_conv.get_function_type(types.void, _ARGUMENTS)
        function = builder.inttoptr(given[0], kind.as_pointer())
        values = [builder.extract_value(given[1], k) for k in range(len(_ARGUMENTS))]
        context.call_conv.call_function(builder, function, types.void, _ARGUMENTS, values)

    return types.void(types.intp, types.Tuple(_ARGUMENTS)), generate


def _plain_call(respond: Respond, arguments: Any) -> None:
    respond(*arguments)


# call_at(address, (constants, restitution, friction, approach, response)), inside a kernel.
call_at: Any = _plain_call if INTERPRETED else _compiled_call
