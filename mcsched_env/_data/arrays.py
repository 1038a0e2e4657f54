"""One array of real numbers from a .npy, .npz or .mat file. Nothing is unpickled."""

import math
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mcsched_env._data.content import refuse_binary
from mcsched_env._support import Array, choose

_NUMERIC = ("double", "single", "logical", "int", "uint")


def holds_arrays(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".npz", ".mat")


def read_array(path: Path, name: str | None, most: int) -> tuple[str, Array]:
    """The variable `name`, or the only one with several numbers, and its name."""
    from scipy.io.matlab import MatReadError

    opener = {".npy": _npy, ".npz": _npz, ".mat": _mat}[path.suffix.lower()]

    def attempt(step: Callable[[], Any]) -> Any:
        try:
            return step()
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            raise ValueError(f"cannot read {path}: {error.strerror}; check the path") from None
        except (
            *(OSError, ValueError, TypeError, IndexError, EOFError, NotImplementedError),
            *(zipfile.BadZipFile, zlib.error, MatReadError),
        ) as error:
            if isinstance(error, NotImplementedError):  # MATLAB's format 7.3
                with path.open("rb") as file:
                    refuse_binary(path, file.read(512))
            raise ValueError(
                f"cannot read {path} ({error}); save an array of numbers with numpy.save, or with "
                "MATLAB's save('name.mat', '-v7')"
            ) from None

    shapes, load = attempt(lambda: opener(path))
    several = [key for key, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
    if not shapes:
        raise ValueError(f"{path} holds no plain array of numbers; save one, outside any struct")
    if name is not None and opener is not _npy:
        several = [name if name in shapes else choose(f"variable of {path}", name, shapes)]
    if len(several) > 1:
        found = ", ".join(f"{key} {shapes[key]}" for key in several[:20])
        raise ValueError(f"{path} holds several arrays, {found}; choose with --value-column")
    if math.prod(shapes[several[0]]) > most:
        raise ValueError(f"{path} has shape {shapes[several[0]]}, over {most:,} entries; cut it")
    return several[0], attempt(lambda: load(several[0]))


_Opened = tuple[dict[str, tuple[int, ...]], Callable[[str], Array]]


def _npy(path: Path) -> _Opened:
    array = np.lib.format.open_memmap(path, mode="r")
    return {path.stem: array.shape}, lambda _: np.array(array)


def _npz(path: Path) -> _Opened:
    shapes, formats = {}, np.lib.format
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                old = formats.read_magic(file) == (1, 0)
                header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
                shape, _, dtype = header(file)
            if dtype.kind in "biufc":
                shapes[member.removesuffix(".npy")] = shape

    def load(name: str) -> Array:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    return shapes, load


def _mat(path: Path) -> _Opened:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        shapes = {name: shape for name, shape, kind in whosmat(file) if kind.startswith(_NUMERIC)}
    return shapes, lambda name: loadmat(path, variable_names=[name])[name]
