"""Handing a kernel's result to Python while Ctrl-C is waiting to be heard.

Numba finds the class of a result by calling a Python function of its own. A waiting signal is
raised in there, and Numba goes on with a null pointer. Here a signal is raised first. The class
is then looked up once and kept, so that no later signal can land in the same place.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, pythonapi


class UninterruptedAPI(pythonapi.PythonAPI):
    def from_native_return(self, typ: Any, val: Any, env_manager: Any) -> Any:
        builder = self.builder
        check = self._get_function(ir.FunctionType(ir.IntType(32), []), name="PyErr_CheckSignals")
        raised = cgutils.is_not_null(builder, builder.call(check, ()))
        result = cgutils.alloca_once_value(builder, self.pyobj(None))
        with builder.if_else(raised, likely=False) as (interrupted, otherwise):
            with interrupted:
                if self.context.enable_nrt:
                    self.context.nrt.decref(builder, typ, val)
            with otherwise:
                builder.store(super().from_native_return(typ, val, env_manager), result)
        return builder.load(result)

    def unserialize(self, structptr: Any) -> Any:
        if not isinstance(structptr, ir.GlobalVariable):
            return super().unserialize(structptr)
        builder = self.builder
        kept = cgutils.add_global_variable(
            self.module, self.pyobj, self.module.get_unique_name("unpickled")
        )
        kept.linkage, kept.initializer = "internal", self.pyobj(None)
        with builder.if_then(cgutils.is_null(builder, builder.load(kept)), likely=False):
            builder.store(super().unserialize(structptr), kept)
        found = builder.load(kept)
        self.incref(found)
        return found
