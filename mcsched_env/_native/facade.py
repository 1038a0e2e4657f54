"""A block as an outsider's kernel gets it: the same pointer, with a few chosen fields."""

from collections.abc import Callable
from typing import Any

from numba.core import types
from numba.extending import intrinsic, models, overload_attribute, register_model

from mcsched_env._native.block import Block
from mcsched_env._native.span import SpanType, make_span


class Facade:
    """In a kernel, `unwrap` gives the block behind it."""

    def __init__(self, name: str, block: type[Block]) -> None:
        class FacadeType(types.Type):
            pass

        class Model(models.PrimitiveModel):
            def __init__(self, manager: Any, kind: Any) -> None:
                super().__init__(manager, kind, manager.lookup(block.numba_type).get_value_type())

        def unwrap(_: Any, facade: Any) -> Any:
            return block.numba_type(self.numba_type), lambda _c, _b, _s, values: values[0]

        register_model(FacadeType)(Model)
        self.numba_type = FacadeType(name)
        self.unwrap = intrinsic(unwrap)

    def expose(self, name: str, read: Callable[[Any], Any]) -> None:
        """`read` is compiled, and its one parameter must be called `view`."""
        overload_attribute(type(self.numba_type), name, jit_options={"forceinline": True})(
            lambda view: read
        )


@intrinsic
def read_only(_: Any, span: Any, size: Any) -> Any:
    """The first `size` elements of a span, which cannot be written."""
    kind = SpanType(span.dtype, writable=False)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return make_span(context, builder, kind, builder.extract_value(values[0], 0), values[1])

    return kind(span, types.int64), lower
