"""Handing a large named tuple to compiled code by its address.

numba spells out every number of every array in a tuple at each call of a helper, which makes the
compiler's work grow with the size of the tuple rather than with what the helper does.
"""

import zlib
from functools import cache
from typing import Any

from llvmlite import ir
from numba import typeof
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, typeof_impl, unbox

from flockopt.compiling.entry_points import Fingerprinted

_ADDRESS = ir.IntType(8).as_pointer()


class _Address(types.Type):
    """The address of a block that holds the tuple's fields, each at a multiple of eight bytes."""

    def __init__(self, kind: type, members: dict[str, Any]) -> None:
        self.kind = kind
        self.members = members
        self.offsets = {}
        self.size = 0
        for name, member in members.items():
            self.offsets[name] = self.size
            self.size += _size(member)
        super().__init__(f"{kind.__module__}.{kind.__name__}({', '.join(map(str, members.values()))})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """Short, and yet different for different members: code cached by two processes is linked by name."""
        return f"{self.kind.__name__}{zlib.crc32(self.name.encode()):x}", ()

    def field(self, context: Any, builder: Any, block: Any, name: str) -> Any:
        member = self.members[name]
        place = builder.gep(block, [ir.IntType(64)(self.offsets[name])], inbounds=True)
        if isinstance(member, _Address):
            return place
        return builder.bitcast(place, context.get_value_type(member).as_pointer())


@cache
def _size(member: Any) -> int:
    if isinstance(member, _Address):
        return member.size
    context = cpu_target.target_context
    return (context.get_abi_sizeof(context.get_value_type(member)) + 7) // 8 * 8


@register_model(_Address)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Address) -> None:
        super().__init__(manager, kind, _ADDRESS)

    def from_argument(self, builder: Any, value: Any) -> Any:
        if "alwaysinline" not in builder.function.attributes:  # nothing writes to the block, so reads may leave loops
            value.add_attribute("noalias")
            value.attributes.dereferenceable = self.fe_type.size
        return value


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Address

    def generic_resolve(self, kind: _Address, name: str) -> Any:  # type: ignore[override]
        return kind.members.get(name)


@lower_getattr_generic(_Address)
def _read(context: Any, builder: Any, kind: _Address, block: Any, name: str) -> Any:
    place = kind.field(context, builder, block, name)
    return place if isinstance(kind.members[name], _Address) else builder.load(place)


def _fill(kind: _Address, record: Any, block: Any, c: Any) -> Any:
    failed = cgutils.false_bit
    for k, (name, member) in enumerate(kind.members.items()):
        item = c.pyapi.tuple_getitem(record, k)
        place = kind.field(c.context, c.builder, block, name)
        if isinstance(member, _Address):
            failed = c.builder.or_(failed, _fill(member, item, place, c))
        elif isinstance(member, types.Array):  # as numba does it, but in place: the dispatcher has checked the type
            status = c.pyapi.numba_array_adaptor(item, c.builder.bitcast(place, _ADDRESS))
            failed = c.builder.or_(failed, cgutils.is_not_null(c.builder, status))
        else:
            native = c.unbox(member, item)
            c.builder.store(native.value, place)
            failed = c.builder.or_(failed, native.is_error)
    return failed


@unbox(_Address)
def _unbox(kind: _Address, record: Any, c: Any) -> Any:
    block = c.builder.bitcast(cgutils.alloca_once(c.builder, ir.ArrayType(ir.IntType(64), kind.size // 8)), _ADDRESS)
    return NativeValue(block, is_error=_fill(kind, record, block, c))


def register_record(plain: type) -> type:
    names = {name: getattr(plain, name) for name in ("__module__", "__qualname__", "__doc__")}
    kind = type(plain.__name__, (plain, Fingerprinted), names)
    typeof_impl.register(kind)(lambda record, _: _Address(kind, {k: typeof(v) for k, v in record._asdict().items()}))
    return kind
