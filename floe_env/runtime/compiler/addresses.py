"""Calls from one kernel to another that was compiled on its own.

An address is good in one process only, so the caller's machine code, which is kept on disk, holds
none. At its first call it asks Python, which compiles the callee or loads it from the cache.
"""

import sys
from functools import partial
from typing import Any

from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from floe_env.runtime.compiler.linking import Kernel, without_constants

_RESULTS = {"None": types.none, "bool": types.boolean, "int": types.int64, "float": types.float64}


class _ByAddress:
    """What other kernels see in the place of ``shared``."""

    def __init__(self, shared: Kernel, result: Any) -> None:
        self.shared = shared

        def generic(template: Any, given: Any, keywords: Any) -> Any:
            kinds = without_constants(given)
            return (result or self.compiled(kinds).signature.return_type)(*kinds)

        template = type("ByAddress", (AbstractTemplate,), {"key": self, "generic": generic})
        self._numba_type_, self._result = types.Function(template), result

    def compiled(self, kinds: tuple[Any, ...]) -> Any:
        self.shared.compile(self._result(*kinds) if self._result else kinds)
        return self.shared.overloads[kinds]


def call_by_address(named: Kernel, shared: Kernel) -> None:
    """Let kernels that call ``named``, a function at the top of its module, reach ``shared``."""
    function = named.py_func
    annotated = function.__annotations__.get("return", "")
    named.twin = _ByAddress(shared, _RESULTS.get(getattr(annotated, "__name__", str(annotated))))

    @lower_builtin(named.twin, types.VarArg(types.Any))
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result, kinds, convention = signature.return_type, signature.args, context.call_conv
        find = partial(_address, function.__module__, function.__name__, kinds)
        shape = convention.get_function_type(result, kinds).as_pointer()
        callee = builder.bitcast(_asked_once(context, builder, find), shape)
        status, value = convention.call_function(builder, callee, result, kinds, arguments)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return value


def _address(module: str, name: str, kinds: tuple[Any, ...]) -> int:
    compiled = getattr(sys.modules[module], name).twin.compiled(kinds)
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _asked_once(context: Any, builder: Any, find: Any) -> Any:
    """Code for the address that ``find()`` gives. What that raises, the kernel raises."""
    name = builder.module.get_unique_name("address")
    kept = cgutils.add_global_variable(builder.module, cgutils.voidptr_t, name)
    kept.linkage, kept.initializer = "internal", cgutils.voidptr_t(None)
    with builder.if_then(cgutils.is_null(builder, builder.load(kept)), likely=False):
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        question = python.unserialize(python.serialize_object(find))
        with builder.if_then(cgutils.is_not_null(builder, question)):
            answer = python.call_function_objargs(question, ())
            with builder.if_then(cgutils.is_not_null(builder, answer)):
                builder.store(python.long_as_voidptr(answer), kept)
            python.decref(answer)
        python.decref(question)
        python.gil_release(lock)
        with builder.if_then(cgutils.is_null(builder, builder.load(kept))):
            context.call_conv.return_exc(builder)
    return builder.load(kept)
