"""Translating the commonest operations, indexing and arithmetic, into few instructions.

numba's own translation allows for slices, broadcasting and overloads, and so takes some fifty
instructions and a search of its tables for one element of an array. Whatever else occurs is left to it.

Only an index that is written as a negative number counts from the end; a variable must not be negative.
With NUMBA_BOUNDSCHECK=1, an index out of bounds ends the process and names its line.
"""

import operator
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils, config, lowering, typed_passes, types
from numba.core import ir as numba_ir
from numba.core.compiler_machinery import register_pass
from numba.np.arrayobj import load_item, store_item

from flockopt.compiling.loops import advance_range, begin_range

_COUNT, _ITEM_SIZE, _DATA, _SHAPE, _STRIDES = range(2, 7)  # the members of numba's array structure
_BYTES = ir.IntType(8).as_pointer()
_EXIT = ir.FunctionType(ir.VoidType(), [ir.IntType(32)])


def _declare_inlined(context: Any, module: Any, description: Any) -> Any:
    """An inlined helper takes each array or tuple whole, where numba would take it apart and put it together again."""
    result_and_error = context.call_conv.get_function_type(description.restype, ())
    arguments = (*result_and_error.args, *map(context.get_value_type, description.argtypes))
    kind = ir.FunctionType(result_and_error.return_type, arguments)
    return cgutils.get_or_insert_function(module, kind, description.mangled_name)


def call_helper(context: Any, builder: Any, helper: Any, values: Any) -> Any:
    """Call a translated helper. If it fails, its result is zero."""
    if not helper.fndesc.inline:
        return context.call_internal_no_propagate(builder, helper.fndesc, helper.signature, values)[1]
    function = _declare_inlined(context, builder.module, helper.fndesc)
    result, error = (cgutils.alloca_once(builder, place.type.pointee) for place in function.args[:2])
    builder.call(function, [result, error, *values])
    return context.get_returned_value(builder, helper.signature.return_type, builder.load(result))


class _Lower(lowering.Lower):
    def setup_function(self, description: Any) -> None:
        if not description.inline:
            return super().setup_function(description)
        self.function = _declare_inlined(self.context, self.module, description)
        self.function.attributes.add("alwaysinline")
        self.entry_block = self.function.append_basic_block("entry")
        self.builder = ir.IRBuilder(self.entry_block)
        self.call_helper = self.call_conv.init_call_helper(self.builder)

    def extract_function_arguments(self) -> Any:
        self.fnargs = self.function.args[2:] if self.fndesc.inline else super().extract_function_arguments()
        return self.fnargs

    def alloca_lltype(self, name: str, kind: Any, datamodel: Any = None) -> Any:
        """Without working out the size, which only a debugger would need."""
        return cgutils.alloca_once(self.builder, kind)

    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, numba_ir.Assign):  # numba would first put it into words
            self.storevar(self.lower_assign(self.typeof(statement.target.name), statement), statement.target.name)
        elif isinstance(statement, numba_ir.StaticSetItem) and self._is_numbered(statement.target, statement):
            self.lower_setitem(statement.target, statement.index_var, statement.value, self.fndesc.calltypes[statement])
        else:
            super().lower_inst(statement)

    def lower_expr(self, result: Any, expression: Any) -> Any:
        if expression.op == "static_getitem" and self._is_numbered(expression.value, expression):
            signature = self.fndesc.calltypes[expression]
            return self.lower_getitem(result, expression, expression.value, expression.index_var, signature)
        if expression.op in ("getiter", "iternext", "pair_first", "pair_second", "getattr"):
            value = self._short_form(result, expression)
            if value is not None:
                return value
        return super().lower_expr(result, expression)

    def _short_form(self, result: Any, expression: Any) -> Any:
        """For the steps of a loop, and an array's shape. numba would read each through a copy on the stack."""
        context, builder = self.context, self.builder
        kind, operand = self.typeof(expression.value.name), self.loadvar(expression.value.name)
        match expression.op, kind:
            case "getiter", types.RangeType() if kind.dtype.signed and result == kind.iterator_type:
                return begin_range(context, builder, kind, operand)
            case "iternext", types.RangeIteratorType() if result == types.Pair(kind.yield_type, types.boolean):
                return advance_range(context, builder, kind, operand, result)
            case "pair_first", _ if result == kind.first_type:
                return builder.extract_value(operand, 0)
            case "pair_second", _:
                return builder.extract_value(operand, 1)
            case "getattr", types.Array() if expression.attr == "shape":
                return builder.extract_value(operand, _SHAPE)
        return None

    def _is_numbered(self, array: Any, access: Any) -> bool:
        """Whether a constant index is not the name of a field. numba finds that out by failing, twice."""
        is_array = isinstance(self.typeof(array.name), types.Array)
        return is_array and access.index_var is not None and not isinstance(access.index, str)

    def pre_lower(self) -> None:
        super().pre_lower()
        if self.library.never_inline:  # set here, since some releases of llvmlite abort if it is added after parsing
            self.function.attributes.add("noinline")
        if self.library.vectorize:  # LLVM would leave half of the widest lanes idle
            set.add(self.function.attributes, '"prefer-vector-width"="512"')

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        kind = self.typeof(array.name)
        indices = self._integers(array, index)
        if not indices:
            return super().lower_getitem(result, expression, array, index, signature)
        builder = self.builder
        view = self.loadvar(array.name)
        place = self._place(kind, view, indices)
        if len(indices) == kind.ndim:
            return self.context.cast(builder, load_item(self.context, builder, kind, place), kind.dtype, result)
        rest = range(len(indices), kind.ndim)
        part = self.context.get_constant_null(signature.return_type)
        shape = [builder.extract_value(view, [_SHAPE, axis]) for axis in rest]
        part = builder.insert_value(builder.insert_value(part, place, _DATA), reduce(builder.mul, shape), _COUNT)
        part = builder.insert_value(part, builder.extract_value(view, _ITEM_SIZE), _ITEM_SIZE)
        for k, axis in enumerate(rest):
            part = builder.insert_value(part, shape[k], [_SHAPE, k])
            part = builder.insert_value(part, builder.extract_value(view, [_STRIDES, axis]), [_STRIDES, k])
        return self.context.cast(builder, part, signature.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        kind = self.typeof(array.name)
        given = self.typeof(value.name)
        indices = self._integers(array, index)
        if not indices or len(indices) < kind.ndim or not _is_number(given):
            return super().lower_setitem(array, index, value, signature)
        number = self.context.cast(self.builder, self.loadvar(value.name), given, kind.dtype)
        return store_item(
            self.context, self.builder, kind, number, self._place(kind, self.loadvar(array.name), indices)
        )

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        sides = (expression.lhs, expression.rhs)
        if operation is operator.pow or not all(map(_is_number, signature.args)):  # a constant power is unrolled
            return super().lower_binop(result, expression, operation)
        values = [self._cast_var(side, kind) for side, kind in zip(sides, signature.args, strict=True)]
        value = self.context.get_function(operation, signature)(self.builder, values)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def _integers(self, array: Any, index: Any) -> list[Any]:
        """The indices, counted from the front, if an array is indexed by integers alone."""
        kind = self.typeof(index.name)
        builder = self.builder
        kinds = list(kind) if isinstance(kind, types.BaseTuple) else [kind]  # type: ignore[call-overload]
        if not isinstance(self.typeof(array.name), types.Array) or not all(isinstance(k, types.Integer) for k in kinds):
            return []
        whole = self.loadvar(index.name)
        view = self.loadvar(array.name)
        indices = []
        for axis, own in enumerate(kinds):
            value = whole if own is kind else builder.extract_value(whole, axis)
            value = self.context.cast(builder, value, own, types.intp)
            if isinstance(own, types.IntegerLiteral) and own.literal_value < 0:
                value = builder.add(value, builder.extract_value(view, [_SHAPE, axis]))
            if config.BOUNDSCHECK:  # type: ignore[attr-defined]
                with builder.if_then(builder.icmp_unsigned(">=", value, builder.extract_value(view, [_SHAPE, axis]))):
                    cgutils.printf(builder, f"index %ld is out of bounds at {self.loc.short()}\n", value)
                    builder.call(builder.module.declare_intrinsic("exit", (), _EXIT), [ir.IntType(32)(1)])
            indices.append(value)
        return indices

    def _place(self, kind: Any, view: Any, indices: list[Any]) -> Any:
        """The address of an element or a row."""
        builder = self.builder
        place = builder.extract_value(view, _DATA)
        for axis, index in enumerate(indices):
            if kind.layout == "C" and axis == kind.ndim - 1:
                return builder.gep(place, [index])
            offset = builder.mul(index, builder.extract_value(view, [_STRIDES, axis]))
            place = builder.bitcast(builder.gep(builder.bitcast(place, _BYTES), [offset]), place.type)
        return place


def _is_number(kind: Any) -> bool:
    return isinstance(kind, types.Integer | types.Float | types.Boolean)


@register_pass(mutates_CFG=True, analysis_only=False)
class Lowering(typed_passes.NativeLowering):
    _name = "flockopt_lowering"
    lowering_class = _Lower
