"""How kernels are compiled, and called by address."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import types
from numba.core.errors import NumbaError
from numba.extending import intrinsic

from mcsched_env._native.cache import keep_on_disk
from mcsched_env._native.versions import blaming_untested_numba, refuse_disabled_jit

CompileError = NumbaError
Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so they run without Numba's reference counting (`_nrt`).
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def inline(function: Function) -> Function:
    """Compile a helper that is merged into each kernel that calls it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def helper(function: Function) -> Function:
    """Compile a helper that LLVM may leave as a call: for large or rarely taken paths."""
    return numba.njit(forceinline=False, no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Function) -> Function:
    """Compile an entry point that Python calls, and cache it on disk."""
    return _cached(function, nogil=False)


def long_kernel(function: Function) -> Function:
    """Like `kernel`, but let other threads run meanwhile."""
    return _cached(function, nogil=True)


def callee(function: Function) -> Function:
    """Compile a function that is only ever called by address, and cache it on disk."""
    return _cached(function, no_cpython_wrapper=True)


def checked(function: Function) -> Function:
    """Compile a user's function: with every index checked, and free to allocate."""
    return numba.njit(boundscheck=True)(function)


def _cached(function: Function, **options: bool) -> Any:
    if numba.config.DISABLE_JIT:
        return functools.wraps(function)(lambda *_: refuse_disabled_jit())
    with blaming_untested_numba():
        dispatcher = numba.njit(**options, **_OPTIONS)(function)
        keep_on_disk(dispatcher)
        dispatcher.compile = blaming_untested_numba()(dispatcher.compile)
    return dispatcher


def for_arrays_only(dispatcher: Any, *examples: Any) -> Callable[..., Any]:
    """Compile a kernel for arguments like these. Others then raise TypeError, and never compile."""
    refuse_disabled_jit()
    dispatcher.compile(tuple(map(numba.typeof, examples)))
    dispatcher.disable_compile()
    return dispatcher


def address_of(dispatcher: Any, *argument_types: Any) -> int | None:
    """Compile a function, and give the address that `call` takes; None if it returns a value."""
    refuse_disabled_jit()
    dispatcher.compile(argument_types)
    compiled = dispatcher.overloads[argument_types]
    if compiled.signature.return_type != types.none:
        return None
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def call(_: Any, address: Any, first: Any, second: Any) -> Any:
    """Call the function of two arguments at `address`.

    A loop thus need not know its callees, and is compiled and cached once. A Numba first-class
    function would do the same, but takes 200 µs to pass in from Python.
    """

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        shape = context.call_conv.get_function_type(types.none, (first, second))
        target = builder.inttoptr(values[0], shape.as_pointer())
        status, _ = context.call_conv.call_function(
            builder, target, types.none, (first, second), values[1:]
        )
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, first, second), lower


@intrinsic
def stay_out_of_line(_: Any) -> Any:
    """Keep the calling function out of its caller's hot loop, whose registers it would take."""

    def lower(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), lower
