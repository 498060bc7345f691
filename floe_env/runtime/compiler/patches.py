"""Changes to Numba's private classes. ``probe`` checks them, and ``jit`` can do without.

They cut the wait at first use, let Ctrl-C through safely, call large kernels by address, and
keep machine code on disk in files that an upgrade or a crash cannot spoil.
"""

import gc
import hashlib
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
from llvmlite import binding, ir
from numba.core import (
    base,
    caching,
    cgutils,
    codegen,
    compiler,
    cpu,
    pythonapi,
    registry,
    targetconfig,
    types,
)
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import AbstractTemplate
from numba.extending import intrinsic, lower_builtin

from floe_env.errors import PACKAGES
from floe_env.runtime.compiler import frontend, helpers

# If one of these were renamed, our version would never be called, and nothing would say so.
OVERRIDDEN = {
    codegen.JITCodeLibrary: (
        *("add_ir_module", "_optimize_functions"),
        *("_optimize_final_module", "_finalize_final_module"),
    ),
    pythonapi.PythonAPI: ("from_native_return", "unserialize"),
    registry.CPUDispatcher: ("compile", "get_call_template", "_numba_type_"),
    compiler.Compiler: ("define_pipelines",),
    caching.IndexDataCacheFile: ("load", "save", "_open_for_write", "_dump"),
}


# A kernel's module and name, by which another process finds it.
Home = tuple[str, str]
_KERNELS: dict[Home, "_Kernel"] = {}
# The separate kernels that runs will reach, and whether each has a handle.
_EXPECTED: dict[Home, bool] = {}


def compile_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """As ``numba.njit``, with the result kept on disk."""
    compiled = _Kernel(function, options | {"no_cfunc_wrapper": True})
    _keep_on_disk(compiled, function)
    _KERNELS[compiled.home] = compiled
    return compiled


# Linking


class _UninterruptedAPI(pythonapi.PythonAPI):
    """Hands a result to Python while Ctrl-C is waiting to be heard.

    Numba finds the class of a result by calling a Python function of its own. A waiting signal is
    raised in there, and Numba goes on with a null pointer. Here a signal is raised first. The class
    is then looked up once and kept, so that no later signal can land in the same place.
    """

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


class _Library(codegen.JITCodeLibrary):
    """Stops at LLVM's text for a function that only compiled code calls, which the caller takes in.

    Numba would optimise it and make machine code of it, and then do both again in each caller.
    """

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


_REPLACEMENTS = frontend.REPLACEMENTS | {
    (codegen.JITCPUCodegen, "_library_class"): _Library,
    (cpu.CPUContext, "create_cfunc_wrapper"): lambda *_: None,
    (base.BaseContext, "get_python_api"): lambda own, builder: _UninterruptedAPI(own, builder),
}


@contextmanager
def _quickly(kernel: str) -> Iterator[None]:
    """Take the shorter way inside the block. Other people's functions keep the usual one."""
    with ExitStack() as undo:
        # The compiler makes millions of objects, and the collector would go over them many times.
        # It comes back last, since Ctrl-C during its long first round would cut the undoing short.
        if gc.isenabled():
            undo.callback(gc.enable)
            gc.disable()
        undo.enter_context(helpers.claimed(kernel))
        undo.enter_context(global_compiler_lock)
        for (owner, name), replacement in _REPLACEMENTS.items():
            undo.callback(setattr, owner, name, vars(owner)[name])
            setattr(owner, name, replacement)
        yield


def _without_constants(kinds: Any) -> tuple[Any, ...]:
    """The type of a constant would have a callee compiled once more. LLVM still sees its value."""
    constants = (types.IntegerLiteral, types.BooleanLiteral)
    return tuple(kind.literal_type if isinstance(kind, constants) else kind for kind in kinds)


class _Callee(registry.CPUDispatcher):
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        return super().get_call_template(_without_constants(arguments), keywords)


class _StandAloneCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        if any(not callee.shared.overloads for callee in _expected_by_handle()):
            # So that a helper has started by the time that their arguments are known.
            helpers.offer("start", _load_numba)
        library = _Library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        library.stands_alone = True
        library.enable_object_caching()
        self.state.library = library
        return super().define_pipelines()


class _Kernel(registry.CPUDispatcher):
    """A compiled function, which other kernels see as a twin that is only linked."""

    files: "_Files | None" = None

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        options = options | {"nopython": True}
        super().__init__(function, targetoptions=options, pipeline_class=_StandAloneCompiler)
        self.twin: Any = _Callee(function, targetoptions=options | {"no_cpython_wrapper": True})
        self.home = function.__module__, function.__qualname__

    def offer(self, signature: Any) -> None:
        """Let a helper compile it, if that can import it and the disk does not have it yet."""
        key = signature, self.targetctx.codegen().magic_tuple()  # type: ignore[attr-defined]
        if self.files and self.home[0] != "__main__" and not self.files.has(key):
            job = partial(_compile_at, self.home, signature, dict(_EXPECTED))
            helpers.offer(f"{self.home} {signature}", job)

    def compile(self, signature: Any) -> Any:
        with _quickly(f"{self.home} {signature}"):
            return super().compile(signature)

    # Python maps and unmaps a small block of stack whenever a call crosses the end of one, which
    # the compiler does tens of thousands of times. A large frame brings a large block.
    compile.__code__ = compile.__code__.replace(co_stacksize=70_000)

    @property
    def _numba_type_(self) -> Any:
        return self.twin._numba_type_


def _load_numba() -> None:
    with global_compiler_lock:
        registry.cpu_target.typing_context.refresh()


def _kernel_at(home: Home) -> _Kernel:
    import_module(home[0])
    return _KERNELS[home]


def _compile_at(home: Home, signature: Any, expected: dict[Home, bool]) -> None:
    _EXPECTED.update({each: has or _EXPECTED.get(each, False) for each, has in expected.items()})
    _kernel_at(home).compile(signature)


def _expected_by_handle() -> list["_ByAddress"]:
    return [_kernel_at(home).twin for home, has_handle in list(_EXPECTED.items()) if has_handle]


def expect(compiled: _Kernel, arguments: tuple[Any, ...]) -> None:
    if not arguments:
        _EXPECTED.setdefault(compiled.home, False)
    elif not compiled.overloads:
        compiled.offer(tuple(map(compiled.typeof_pyval, arguments)))


# Calls by address. An address is good in one process only, so the caller's machine code, which is
# kept on disk, holds none. At its first call it asks Python, which compiles or loads the callee.

_RESULTS = {"None": types.none, "bool": types.boolean, "int": types.int64, "float": types.float64}
_MOST_HANDLES = 64
_BY_HANDLE: list["_ByAddress"] = []


class _ByAddress:
    """What other kernels see in the place of ``shared``."""

    def __init__(self, home: Home, shared: _Kernel, result: Any) -> None:
        self.shared = shared

        def generic(template: Any, given: Any, keywords: Any) -> Any:
            kinds = _without_constants(given)
            if home in _EXPECTED:
                self.foresee(kinds)
            return (result or self.compiled(kinds).signature.return_type)(*kinds)

        template = type("ByAddress", (AbstractTemplate,), {"key": self, "generic": generic})
        self._numba_type_, self._result = types.Function(template), result

    def foresee(self, kinds: tuple[Any, ...]) -> None:
        """Some kernel may call it with these arguments."""
        if self._result and len(kinds) == self.shared.py_func.__code__.co_argcount:
            self.shared.offer(self._result(*kinds))

    def compiled(self, kinds: tuple[Any, ...]) -> Any:
        self.shared.compile(self._result(*kinds) if self._result else kinds)
        return self.shared.overloads[kinds]

    def address(self, kinds: tuple[Any, ...]) -> int:
        compiled = self.compiled(kinds)
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _result_type(annotation: Any) -> Any:
    if described := getattr(annotation, "__metadata__", None):
        dtype, dimensions = described
        return types.Array(numba.from_dtype(dtype), dimensions, "C")
    return _RESULTS.get(getattr(annotation, "__name__", str(annotation)))


def compile_separately(function: Callable[..., Any], **options: Any) -> Any:
    """As ``compile_kernel``, for a function at the top of its module that is called by address."""
    compiled = compile_kernel(function, **options)
    # The cache goes by name, and must not mix this up with the form that Python calls.
    shared = FunctionType(function.__code__, function.__globals__)
    shared.__qualname__ = f"{function.__qualname__}_shared"
    compiled.twin = _ByAddress(
        compiled.home,
        compile_kernel(shared, no_cpython_wrapper=True, **options),
        _result_type(function.__annotations__.get("return", "")),
    )

    @lower_builtin(compiled.twin, types.VarArg(types.Any))
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        find = partial(_address_at, compiled.home, signature.args)
        address = _asked_once(context, builder, find, ir.IntType(64)(0), 1)
        return _call(context, builder, address, signature, arguments)

    return compiled


@cache
def handle_of(callee: Any) -> int:
    if getattr(callee.twin, "_result", None) != types.none or len(_BY_HANDLE) >= _MOST_HANDLES:
        raise TypeError(f"A handle is for up to {_MOST_HANDLES} separate kernels that return None.")
    _BY_HANDLE.append(callee.twin)
    if callee.home in _EXPECTED:
        _EXPECTED[callee.home] = True
    return _BY_HANDLE.index(callee.twin)


@intrinsic
def call_handle(typing: Any, handle: Any, arguments: Any) -> Any:
    kinds = _without_constants(arguments)
    for callee in _expected_by_handle():
        callee.foresee(kinds)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        find = partial(_address_by_handle, kinds)
        address = _asked_once(context, builder, find, given[0], _MOST_HANDLES)
        _call(
            context, builder, address, types.none(*kinds), cgutils.unpack_tuple(builder, given[1])
        )

    return types.none(types.int64, types.BaseTuple.from_types(kinds)), generate


def _address_at(home: Home, kinds: tuple[Any, ...], slot: int) -> int:
    return int(_KERNELS[home].twin.address(kinds))


def _address_by_handle(kinds: tuple[Any, ...], handle: int) -> int:
    return _BY_HANDLE[handle].address(kinds)


def _call(context: Any, builder: Any, address: Any, signature: Any, arguments: Any) -> Any:
    result, kinds, convention = signature.return_type, signature.args, context.call_conv
    callee = builder.bitcast(address, convention.get_function_type(result, kinds).as_pointer())
    status, value = convention.call_function(builder, callee, result, kinds, arguments)
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return value


def _asked_once(context: Any, builder: Any, find: Any, slot: Any, slots: int) -> Any:
    """Code for the address that ``find(slot)`` gives. What that raises, the kernel raises."""
    row = ir.ArrayType(cgutils.voidptr_t, slots)
    table = cgutils.add_global_variable(builder.module, row, builder.module.get_unique_name("at"))
    table.linkage, table.initializer = "internal", row(None)
    kept = builder.gep(table, [slot.type(0), slot])
    with builder.if_then(cgutils.is_null(builder, builder.load(kept)), likely=False):
        pickled = context.get_python_api(builder).serialize_object(find)
        asker = _asker(context, builder.module, pickled.type)
        builder.store(found := builder.call(asker, (pickled, slot)), kept)
        with builder.if_then(cgutils.is_null(builder, found)):
            context.call_conv.return_exc(builder)
    return builder.load(kept)


def _asker(context: Any, module: Any, pickled: Any) -> Any:
    """One function for all such questions. It gives null if Python raised an error."""
    kind = ir.FunctionType(cgutils.voidptr_t, (pickled, ir.IntType(64)))
    asker = cgutils.get_or_insert_function(module, kind, "floe_ask_for_address")
    if asker.is_declaration:
        asker.linkage = "linkonce_odr"
        asker.attributes.add("noinline")
        asker.attributes.add("cold")
        builder = ir.IRBuilder(asker.append_basic_block())
        python, found = (
            context.get_python_api(builder),
            cgutils.alloca_once(builder, kind.return_type),
        )
        lock = python.gil_ensure()
        finder = python.unserialize(asker.args[0])
        with builder.if_then(cgutils.is_not_null(builder, finder)):
            number = python.long_from_longlong(asker.args[1])
            address = python.call_function_objargs(finder, (number,))
            with builder.if_then(cgutils.is_not_null(builder, address)):
                builder.store(python.long_as_voidptr(address), found)
            python.decref(address)
            python.decref(number)
        python.decref(finder)
        python.gil_release(lock)
        builder.ret(builder.load(found))
    return asker


# The cache

_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*|.*)", re.M)


class _Files(caching.IndexDataCacheFile):
    """A file for each signature: a line with the source's stamp, then the pickled key and code.

    Numba keeps an index beside the machine code. It unpickles a stale one, which fails once a class
    has been renamed, and it writes the index first, so that Ctrl-C can leave it naming older code.
    """

    def __init__(self, folder: str, base: str, stamp: str) -> None:
        super().__init__(folder, base, stamp)
        self._base = Path(folder, base)
        self._heading = f"{numba.__version__} {llvmlite.__version__} {stamp}\n".encode()

    def _path(self, key: Any) -> str:
        # The key ends with a digest of the function, which an edit should not leave a file for.
        return f"{self._base}.{hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:12]}.nbc"

    def has(self, key: Any) -> bool:
        with suppress(OSError), Path(self._path(key)).open("rb") as file:
            return file.readline() == self._heading
        return False

    def load(self, key: Any) -> Any:
        # A damaged pickle can raise anything, and the remedy is always to compile again.
        with suppress(Exception), Path(self._path(key)).open("rb") as file:
            if file.readline() == self._heading:
                kept, code = pickle.load(file)
                return code if kept == key else None
        return None

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError), self._open_for_write(self._path(key)) as file:
            file.write(self._heading + self._dump((key, data)))


def _keep_on_disk(compiled: _Kernel, function: Callable[..., Any]) -> None:
    """Do so wherever Numba finds a writable folder, and the source can be read."""
    try:
        # Numba watches only the function's own file, and would run stale copies of its callees.
        stamp = _source_stamp(function.__module__)
        compiled.enable_caching()
    except (RuntimeError, AttributeError, OSError):
        return
    kept = compiled._cache  # type: ignore[attr-defined]
    kept._cache_file = compiled.files = _Files(kept.cache_path, kept._impl.filename_base, stamp)


@cache
def _source_stamp(module: str) -> str:
    """A digest of a module's text, and of every module of ours that it imports, however deep.

    It goes by content, since an upgrade can leave a file's date as it was.
    """
    texts, waiting = {}, [module, __name__]
    while waiting:
        if (name := waiting.pop()) not in texts:
            texts[name], imported = _read_module(name)
            waiting += imported
    return hashlib.sha256(b"".join(texts[name] for name in sorted(texts))).hexdigest()


@cache
def _read_module(name: str) -> tuple[bytes, list[str]]:
    """A module's text, and the modules of ours, or beside it, that its top level imports."""
    path = Path(str(sys.modules[name].__file__))
    text, imported = path.read_bytes(), []
    for home, names in _IMPORT.findall(text.decode(errors="replace")):
        if home.partition(".")[0] not in PACKAGES and not path.with_name(f"{home}.py").exists():
            continue
        inner = [f"{home}.{part}" for part in re.findall(r"\w+", names)]
        imported += [found for found in (home, *inner) if found in sys.modules]
    return text, imported
