"""Translating a loop over a `range` without branches, into a third of numba's instructions."""

from typing import Any

from numba.core import cgutils


def begin_range(context: Any, builder: Any, kind: Any, span: Any) -> Any:
    """numba's iterator over a range of signed numbers. With a step of zero it is empty."""
    model = context.data_model_manager[kind]
    start, stop, step = (model.get(builder, span, name) for name in ("start", "stop", "step"))
    zero, one = step.type(0), step.type(1)
    is_still = builder.icmp_signed("==", step, zero)
    spare = builder.sub(step, builder.select(builder.icmp_signed("<", step, zero), step.type(-1), one))
    count = builder.sdiv(builder.add(builder.sub(stop, start), spare), builder.select(is_still, one, step))
    parts = {
        "iter": cgutils.alloca_once_value(builder, start),
        "step": step,
        "count": cgutils.alloca_once_value(builder, builder.select(is_still, zero, count)),
    }
    return _assembled(context, builder, kind.iterator_type, parts)


def advance_range(context: Any, builder: Any, kind: Any, iterator: Any, pair: Any) -> Any:
    """The next number, and whether there is one."""
    model = context.data_model_manager[kind]
    place, step, counter = (model.get(builder, iterator, name) for name in ("iter", "step", "count"))
    number, count = builder.load(place), builder.load(counter)
    builder.store(builder.add(number, step, flags=["nsw"]), place)
    builder.store(builder.sub(count, count.type(1), flags=["nsw"]), counter)
    parts = {"first": number, "second": builder.icmp_signed(">", count, count.type(0))}
    return _assembled(context, builder, pair, parts)


def _assembled(context: Any, builder: Any, kind: Any, parts: dict[str, Any]) -> Any:
    whole = context.get_constant_null(kind)
    for name, value in parts.items():
        whole = context.data_model_manager[kind].set(builder, whole, value, name)
    return whole
