"""A shorter way through Numba's compiler, which halves the wait at first use.

Numba optimises every function and makes machine code of it, and then does both again in each
caller. Here a function that only compiled code calls, be it ours or Numba's own, stops at LLVM's
text, which the caller takes in.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, registry, targetconfig, types
from numba.core.compiler_lock import global_compiler_lock

from floe_env.runtime.compiler.boxing import UninterruptedAPI


class _Library(codegen.JITCodeLibrary):
    _final_module: Any
    _only_linked = stands_alone = False

    def add_ir_module(self, module: Any) -> None:
        flags = targetconfig.ConfigStack.top_or_none()
        self._only_linked = flags is not None and flags.no_cpython_wrapper and not self.stands_alone
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Only tidy up, since the whole module is optimised later."""
        if not hasattr(self._codegen, "_pass_builder"):  # Before Numba 0.62.
            return super()._optimize_functions(module)
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes = binding.create_new_function_pass_manager()
                passes.add_sroa_pass()
                passes.add_simplify_cfg_pass()
                passes.add_instruction_combine_pass()
                passes.add_refprune_pass()
                passes.run(function, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        if not self._only_linked:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._only_linked:
            self._finalized = True
            whole = self._get_module_for_linking()
            # Numba goes on to write to the function's environment, so that variable must exist.
            names = (each.name for each in whole.global_variables if "NumbaEnv" in each.name)
            self._final_module = binding.parse_assembly(
                "\n".join(f'@"{name}" = common global i8* null' for name in names)
            )
        super()._finalize_final_module()


@contextmanager
def _quickly(context: Any) -> Iterator[None]:
    """Take the shorter way inside the block. Other people's functions keep the usual one."""
    # The compiler works on copies of the context, each of which needs an API of its own.
    maker, kind = context.codegen(), type(context)
    with global_compiler_lock:
        before = maker._library_class, context.create_cfunc_wrapper, kind.get_python_api
        was_collecting = gc.isenabled()
        maker._library_class, context.create_cfunc_wrapper = _Library, lambda *_: None
        kind.get_python_api = lambda own, builder: UninterruptedAPI(own, builder)
        # The compiler makes millions of objects, and the collector would go over them many times.
        gc.disable()
        try:
            yield
        finally:
            maker._library_class, context.create_cfunc_wrapper, kind.get_python_api = before
            if was_collecting:
                gc.enable()


def without_constants(kinds: Any) -> tuple[Any, ...]:
    """The type of a constant would have a callee compiled once more. LLVM still sees its value."""
    constants = (types.IntegerLiteral, types.BooleanLiteral)
    return tuple(kind.literal_type if isinstance(kind, constants) else kind for kind in kinds)


class _Callee(registry.CPUDispatcher):
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        return super().get_call_template(without_constants(arguments), keywords)


class _StandAloneCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        library = _Library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        library.stands_alone = True
        library.enable_object_caching()
        self.state.library = library
        return super().define_pipelines()


class Kernel(registry.CPUDispatcher):
    """A compiled function, which other kernels see as a twin that is only linked."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        options = options | {"nopython": True}
        super().__init__(function, targetoptions=options, pipeline_class=_StandAloneCompiler)
        self.twin: Any = _Callee(function, targetoptions=options | {"no_cpython_wrapper": True})

    def compile(self, signature: Any) -> Any:
        with _quickly(self.targetctx):
            return super().compile(signature)

    @property
    def _numba_type_(self) -> Any:
        return self.twin._numba_type_
