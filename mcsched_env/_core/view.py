"""The part of a state that a user's kernel gets: the same pointer, with few fields, read-only."""

from typing import Any

from numba.core import types
from numba.extending import intrinsic, models, overload_attribute, register_model

from mcsched_env._core.span import SpanType, make_span
from mcsched_env._core.state import State


class _ViewType(types.Type):
    def __init__(self) -> None:
        super().__init__("view")


VIEW = _ViewType()


@register_model(_ViewType)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, view: _ViewType) -> None:
        super().__init__(manager, view, manager.lookup(State.numba_type).get_value_type())


@intrinsic
def as_state(_: Any, view: Any) -> Any:
    return State.numba_type(VIEW), lambda _context, _builder, _signature, values: values[0]


@intrinsic
def _read_only(_: Any, span: Any, size: Any) -> Any:
    kind = SpanType(span.dtype, writable=False)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return make_span(context, builder, kind, builder.extract_value(values[0], 0), values[1])

    return kind(span, types.int64), lower


_FIELDS = {
    "users": lambda view: as_state(view).users,
    "servers": lambda view: as_state(view).servers,
    "queue_length": lambda view: _read_only(as_state(view).queue_length, as_state(view).users),
    "params": lambda view: _read_only(as_state(view).params, len(as_state(view).params)),
    "memory": lambda view: as_state(view).memory,
}


def _expose(name: str) -> None:
    overload_attribute(_ViewType, name, jit_options={"forceinline": True})(
        lambda view: _FIELDS[name]
    )


for _name in _FIELDS:
    _expose(_name)
