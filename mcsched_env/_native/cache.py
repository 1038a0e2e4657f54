"""Where compiled kernels are kept between processes."""

import functools
import hashlib
import os
import platform
import re
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numba
from llvmlite import binding
from numba.core import caching, codegen, event

_HERE = Path(__file__).parent
_HOLDS_KERNELS = re.compile(rb"from mcsched_env\.(_native|_kit)\b")


def keep_on_disk(dispatcher: Any) -> None:
    if _Locator.from_function(dispatcher.py_func) is not None:
        dispatcher._cache = _Cache(dispatcher.py_func)


class _Locator:
    """Numba's own would add a folder of 50 characters, and Windows allows a path 260 in all."""

    def __init__(self, folder: Path, function: Any) -> None:
        self._folder, self._code = folder, function.__code__
        self._py_file = self._code.co_filename

    @classmethod
    def from_function(cls, function: Any, *_: Any) -> Self | None:
        folder = _folder(function.__module__.partition(".")[0])
        return None if folder is None else cls(folder, function)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def ensure_cache_path(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return self._folder.name

    def get_disambiguator(self) -> str:
        return str(self._code.co_firstlineno)


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):
    _impl_class = _Storage


def _target() -> str:
    """Machines of two kinds may share a home, and code for one would crash the other."""
    settings = numba.config
    name = binding.get_host_cpu_name() if settings.CPU_NAME is None else settings.CPU_NAME
    features = settings.CPU_FEATURES
    features = codegen.get_host_cpu_features() if features is None else features
    checks = bool(settings.BOUNDSCHECK)
    return f"{numba.__version__} {checks} {sys.platform} {platform.machine()} {name} {features}"


@functools.cache
def _sources(home: Path) -> bytes:
    """A digest of a package's kernels. Numba's own key misses an edit to a callee elsewhere."""
    digest = hashlib.sha256()
    for path in sorted(home.rglob("*.py")):
        source = path.read_bytes()
        if path.parent == _HERE or _HOLDS_KERNELS.search(source):
            digest.update(source)
    return digest.digest()


@functools.cache
def _folder(package: str) -> Path | None:
    """A writable folder, named after all that the package's machine code depends on."""
    home = Path(str(sys.modules[package].__file__)).parent
    digest = hashlib.sha256(_target().encode() + _sources(_HERE.parent) + _sources(home))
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
