"""Numba's stages in Python, with less work. They take most of the time of compiling.

Each replacement gives the same program as the original. ``patches`` puts ``REPLACEMENTS`` in place
while one of our kernels is compiled.
"""

from collections import Counter
from typing import Any, cast

from llvmlite import ir as llvm
from numba.core import (
    analysis,
    cgutils,
    errors,
    ir,
    lowering,
    postproc,
    registry,
    targetconfig,
    transforms,
    typed_passes,
    types,
)
from numba.extending import models, register_model
from numba.np import arrayobj

from floe_env.errors import PACKAGES

_CALL_TYPES: dict[tuple[Any, ...], Any] = {}
_resolve_call, _analyse = types.Function.get_call_type, postproc.PostProcessor.run
_extract = llvm.IRBuilder.extract_value


def _remembered_call(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    """The signature of a call. Numba tries dozens of templates for every ``+``, many times over."""
    flags = targetconfig.ConfigStack.top_or_none()
    if keywords or flags is None:
        return _resolve_call(function, context, arguments, keywords)
    # An overload is compiled with its caller's flags.
    key = (function, context, repr(flags._values), *arguments)
    known: Any = _CALL_TYPES.get(key)
    if known is None:
        try:
            signature = _resolve_call(function, context, arguments, keywords)
            known = signature, function.get_impl_key(signature)
        except errors.TypingError as error:
            known = str(error)
        _CALL_TYPES[key] = known
    if isinstance(known, str):
        raise errors.TypingError(known, highlighting=False)
    found, implementation = known
    function._impl_keys[found.args] = implementation
    return found


def _analyse_on_demand(processor: Any, emit_dels: bool = False, **options: Any) -> None:
    """Numba finds every variable's lifetime after each pass, but needs that only at the end."""
    function = processor.func_ir
    if emit_dels or function.is_generator or function.func_id.code.co_exceptiontable:
        return _analyse(processor, emit_dels, **options)
    function.blocks = transforms.canonicalize_cfg(function.blocks)
    function.variable_lifetime = postproc.VariableLifetime(function.blocks)
    function.generator_info = None


def _known_member(builder: Any, whole: Any, index: Any, name: str = "") -> Any:
    """The member that was put into a structure, with no instruction to take it out again."""
    while isinstance(whole, llvm.InsertValue) and len(whole.indices) == 1 and type(index) is int:
        if whole.indices[0] == index:
            return whole.value
        whole = whole.aggregate
    if (address := getattr(whole, "in_argument", None)) and type(index) is int:
        return _read_argument(builder, cgutils.gep_inbounds(builder, address, 0, index))
    return _extract(builder, whole, index, name)


class _TupleByReference(models.TupleModel):
    """Passed by its address. Numba takes it apart for each call, into hundreds of arguments."""

    def get_argument_type(self) -> Any:
        return self.get_value_type().as_pointer()

    def as_argument(self, builder: Any, value: Any) -> Any:
        if address := getattr(value, "in_argument", None):
            return address
        with builder.goto_entry_block():
            address = builder.alloca(value.type)
        builder.store(value, address)
        return address

    def from_argument(self, builder: Any, address: Any) -> Any:
        # Nothing writes to it during the call, so LLVM may read a member once, before any loop.
        set.update(address.attributes, ("noalias", "readonly"))
        layout = registry.cpu_target.target_context.target_data
        address.attributes.dereferenceable = self.get_value_type().get_abi_size(layout)
        return _read_argument(builder, address)


def _read_argument(builder: Any, address: Any) -> Any:
    value = builder.load(address)
    value.in_argument = address
    return value


@register_model(types.NamedTuple)
def _tuple_model(manager: Any, kind: Any) -> Any:
    """This holds for the whole process, since a caller and its callee must agree."""
    is_ours = kind.instance_class.__module__.partition(".")[0] in PACKAGES
    return (_TupleByReference if is_ours else models.TupleModel)(manager, kind)


class _ArrayFields:
    """Reads an array's descriptor where it is. Numba copies it to the stack for every index."""

    def __init__(self, lower: Any, name: str) -> None:
        self._builder, self._value = lower.builder, lower.loadvar(name)
        self._model = lower.context.data_model_manager[lower.typeof(name)]

    def __getattr__(self, field: str) -> Any:
        return self._builder.extract_value(self._value, self._model.get_field_position(field))


class _Lower(lowering.Lower):
    """Leaves out stack slots and reference counts that LLVM would only have to remove again.

    A variable is plain if it is assigned once, before every use, and owns no reference.
    """

    def init(self) -> None:
        super().init()
        self._borrowed: set[str] = set()
        self._plain: set[str] = set()
        if self.generator_info or self.func_ir.func_id.code.co_exceptiontable:
            return
        blocks = self.func_ir.blocks
        assigned = [(n, each) for n in sorted(blocks) for each in blocks[n].find_insts(ir.Assign)]
        times = Counter(each.target.name for _, each in assigned)
        home = {each.target.name: n for n, each in assigned if times[each.target.name] == 1}
        before = analysis.compute_cfg_from_blocks(blocks).dominators()
        for block, names in analysis.compute_use_defs(blocks).usemap.items():
            for name in names & home.keys():
                if home[name] >= block or home[name] not in before[block]:
                    del home[name]
        for _, assignment in assigned:
            if (name := assignment.target.name) in home:
                if self._is_borrowed(assignment.value):
                    self._borrowed.add(name)
                if name in self._borrowed or not self._is_counted(name):
                    self._plain.add(name)
        self._singly_assigned_vars |= self._plain

    def _is_counted(self, name: str) -> bool:
        models = self.context.data_model_manager
        return self.context.enable_nrt and models[self.typeof(name)].contains_nrt_meminfo()

    def _is_borrowed(self, value: Any) -> bool:
        """Whether it is an argument or a member of one, which the caller keeps alive."""
        if isinstance(value, ir.Expr) and value.op in ("getattr", "static_getitem", "exhaust_iter"):
            is_tuple = isinstance(self.typeof(value.value.name), types.BaseTuple)
            return is_tuple and value.value.name in self._borrowed
        return isinstance(value, ir.Arg) or (
            isinstance(value, ir.Var) and value.name in self._borrowed
        )

    def lower_assign(self, kind: Any, assignment: Any) -> Any:
        counts = self.context.enable_nrt
        self.context.enable_nrt = counts and assignment.target.name not in self._borrowed
        try:
            return super().lower_assign(kind, assignment)
        finally:
            self.context.enable_nrt = counts

    def delvar(self, name: str) -> None:
        if name not in self._plain:
            super().delvar(name)

    def _element(self, array: Any, index: Any, signature: Any) -> Any:
        """The address of ``array[index]``, or ``None`` unless that is a single element."""
        kind, given = self.typeof(array.name), signature.args[1]
        kinds = cast(Any, given).types if isinstance(given, types.BaseTuple) else (given,)
        if type(kind) is not types.Array or len(kinds) != kind.ndim:
            return None
        if not all(isinstance(each, types.Integer) for each in kinds):
            return None
        value = self._cast(index, given)
        values = [value] if kinds[0] is given else cgutils.unpack_tuple(self.builder, value)
        fields, checked = _ArrayFields(self, array.name), self.context.enable_boundscheck
        return arrayobj.basic_indexing(
            self.context, self.builder, kind, fields, kinds, values, checked
        )[0]

    def _cast(self, variable: Any, kind: Any) -> Any:
        name = variable.name
        return self.context.cast(self.builder, self.loadvar(name), self.typeof(name), kind)

    def lower_getitem(
        self, kind: Any, expression: Any, array: Any, index: Any, signature: Any
    ) -> Any:
        if kind != signature.return_type or not (address := self._element(array, index, signature)):
            return super().lower_getitem(kind, expression, array, index, signature)
        return arrayobj.load_item(self.context, self.builder, self.typeof(array.name), address)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        kind = self.typeof(array.name)
        if signature.args[2] != getattr(kind, "dtype", None) or not (
            address := self._element(array, index, signature)
        ):
            return super().lower_setitem(array, index, value, signature)
        arrayobj.store_item(
            self.context, self.builder, kind, self._cast(value, kind.dtype), address
        )


REPLACEMENTS: dict[tuple[type, str], Any] = {
    (types.functions.BaseFunction, "get_call_type"): _remembered_call,
    (postproc.PostProcessor, "run"): _analyse_on_demand,
    (llvm.IRBuilder, "extract_value"): _known_member,
    (typed_passes.NativeLowering, "lowering_class"): _Lower,
}
