"""How kernels are compiled, cached, and called by address."""

import functools
import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event, types
from numba.extending import intrinsic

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


def policy_kernel(function: Function) -> Function:
    """Compile a scheduler `(state, action)`, which is only ever called by address."""
    dispatcher: Any = _cached(function, no_cpython_wrapper=True)
    dispatcher.takes_state = True  # a user's kernel gets only a view
    return dispatcher


def _cached(function: Function, **options: bool) -> Function:
    folder = _cache_folder(function.__module__.partition(".")[0])
    if folder is None:
        return numba.njit(**options, **_OPTIONS)(function)
    # Numba reads this setting once, when the function is decorated.
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return numba.njit(cache=True, **options, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous


@functools.cache
def _cache_folder(package: str) -> Path | None:
    """A writable folder named after every source that the package's kernels are built from.

    Numba's own cache key misses edits to a callee in another file, and the bounds-check setting.
    """
    core = Path(__file__).parent
    home = Path(str(sys.modules[package].__file__)).parent
    digest = hashlib.sha256(f"{numba.__version__} {bool(numba.config.BOUNDSCHECK)}".encode())
    for path in sorted({*core.glob("*.py"), *home.rglob("*.py")}):
        source = path.read_bytes()
        if path.parent == core or b"_core.jit import" in source:
            digest.update(source)
    for root in _cache_roots(home):
        folder = root / f"kernels-{digest.hexdigest()[:16]}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _cache_roots(home: Path) -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield home / "__pycache__"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    if Path(user_cache).is_absolute():
        yield Path(user_cache) / "mcsched"
    if hasattr(os, "getuid"):
        # The cache holds machine code, so a shared folder is used only if it is ours alone.
        private = Path(tempfile.gettempdir()) / f"mcsched-{os.getuid()}"
        try:
            private.mkdir(mode=0o700, exist_ok=True)
            found = private.lstat()
        except OSError:
            return
        if found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700:
            yield private


def address_of(dispatcher: Any, *argument_types: Any) -> int:
    """Compile a function for these types, and give the address that `call` takes."""
    dispatcher.compile(argument_types)
    compiled = dispatcher.overloads[argument_types]
    if compiled.signature.return_type != types.none:
        raise ValueError(
            f"compiled policy {dispatcher.__name__} returns a value; "
            "write the allocation into its `action` argument and return nothing"
        )
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def call(_: Any, address: Any, state: Any, action: Any) -> Any:
    """Call the scheduler at `address`.

    The slot loop thus need not know its policies, and is compiled and cached once. A Numba
    first-class function would do the same, but takes 200 µs to pass in from Python.
    """

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        shape = context.call_conv.get_function_type(types.none, (state, action))
        target = builder.inttoptr(values[0], shape.as_pointer())
        status, _ = context.call_conv.call_function(
            builder, target, types.none, (state, action), values[1:]
        )
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, state, action), lower


@intrinsic
def stay_out_of_line(_: Any) -> Any:
    """Keep the calling function out of its caller's hot loop, whose registers it would take."""

    def lower(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), lower


@contextmanager
def on_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` once if anything in the block must be compiled rather than loaded."""
    once = functools.cache(notify)

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            once()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
