"""Consecutive floats of a span as a named tuple, so that kernels use them by name at no cost."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba.core import types
from numba.extending import intrinsic

from mcsched_env._native.span import element

Record = TypeVar("Record", bound=tuple[float, ...])


def reader(record: type[Record]) -> Callable[[Any, int], Record]:
    """The kernel-side function that gives `record(*span[start:])`."""
    count = len(record._fields)  # type: ignore[attr-defined]
    kind = types.NamedUniTuple(types.float64, count, record)

    def read(_: Any, span: Any, start: Any) -> Any:
        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            places = _places(context, builder, values[0], values[1], count)
            return context.make_tuple(builder, kind, [builder.load(place) for place in places])

        return kind(span, types.int64), lower

    return intrinsic(read)


@intrinsic
def write(_: Any, span: Any, start: Any, record: Any) -> Any:
    """span[start:] = record."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        for k, place in enumerate(_places(context, builder, values[0], values[1], len(record))):
            field = builder.extract_value(values[2], k)
            builder.store(context.cast(builder, field, record.types[k], span.dtype), place)
        return context.get_dummy_value()

    return types.none(span, types.int64, record), lower


def _places(context: Any, builder: Any, span: Any, start: Any, count: int) -> list[Any]:
    return [
        element(context, builder, span, builder.add(start, start.type(k))) for k in range(count)
    ]
