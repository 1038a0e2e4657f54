"""The `data` of a trace: an array, a .npy file, or a CSV file of its rows that are not 0."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from mcsched_env._scenario.limits import MAX_BATCH, MAX_RATE, MAX_SIZE, MAX_TRACE_CELLS
from mcsched_env._scenario.trace import TraceData
from mcsched_env._support import Array, brief, whole

# side -> (the columns that index a cell, the column of values, its limit, its type, the shapes)
_FORMS: dict[str, tuple[tuple[str, ...], str, int, Any, str]] = {
    "arrivals": (("slot", "user"), "packets", MAX_BATCH, np.int32, "slots × users"),
    "channel": (
        ("slot", "user", "server"),
        "rate",
        MAX_RATE,
        np.uint8,
        "slots × users × servers, or slots × users",
    ),
}


def load_traces(
    tables: dict[str, dict[str, Any]], folder: Path, users: Any, servers: Any
) -> dict[str, int]:
    """Load the `data` of each trace table in place. Gives the sizes that the data imply."""
    stated = {
        name: whole(name, size, 1, MAX_SIZE)
        for name, size in (("users", users), ("servers", servers))
        if size is not None
    }
    loaded = {}
    for side, table in tables.items():
        if table["kind"] == "trace":
            if table.get("data") is None:
                raise ValueError(f"{side}.data is missing; give an array, or a .npy or CSV file")
            loaded[side] = _load(side, table["data"], folder, stated)
    shapes = [array.shape for array, _, _ in loaded.values()]
    sizes = {"users": max(shape[1] for shape in shapes)}
    if len(shapes[-1]) == 3:
        sizes["servers"] = shapes[-1][2]
    sizes |= stated
    for side, (array, path, is_csv) in loaded.items():
        slots = whole(f"{side}.slots", tables[side].pop("slots", len(array)), 1)
        if slots != len(array) and not (is_csv and slots > len(array)):
            raise ValueError(
                f"{side}.slots is {slots:,}, but the data have {len(array):,}; mend or remove it"
            )
        if is_csv:  # a missing row is 0, also past the last slot, user or server that it names
            shape = (slots, sizes["users"], sizes.get("servers", 0))[: array.ndim]
            _check_size(f"{side}.data", shape)
            array = np.pad(
                array, [(0, want - have) for want, have in zip(shape, array.shape, strict=True)]
            )
        given = tables[side]["data"]
        tables[side]["data"] = given if isinstance(given, TraceData) else TraceData(array, path)
    return sizes


def _load(
    side: str, data: Any, folder: Path, stated: dict[str, int]
) -> tuple[Array, Path | None, bool]:
    if isinstance(data, TraceData):
        return data.array, data.path, False
    if not isinstance(data, str | os.PathLike):
        return _checked(side, f"{side}.data", data), None, False
    path = (folder / Path(data).expanduser()).resolve()
    if not path.exists():  # a path written on Windows
        path = (folder / os.fspath(data).replace("\\", "/")).resolve()
    if path.suffix.lower() not in (".npy", ".npz"):
        return _from_csv(side, path, stated), path, True
    try:
        # Mapped, so that its shape is checked before it is read.
        array = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError) as error:
        raise ValueError(
            f"cannot read {path} ({error}); save one array of numbers with numpy.save"
        ) from None
    return _checked(side, str(path), array), path, False


def _check_size(source: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_TRACE_CELLS or max(shape[1:]) > MAX_SIZE:
        raise ValueError(
            f"{source} has shape {shape}, past the limits of {MAX_TRACE_CELLS:,} entries and "
            f"{MAX_SIZE:,} users or servers; put slots first, and cut the trace"
        )


def _checked(side: str, source: str, data: Any) -> Array:
    index, _, high, dtype, shapes = _FORMS[side]
    try:
        array = np.asarray(data)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or not 2 <= array.ndim <= len(index) or array.size == 0:
        found = f"shape {array.shape}" if array.dtype.kind in "biuf" else brief(data)
        raise ValueError(f"{source} must be an array of numbers, {shapes}, not {found}")
    _check_size(source, array.shape)
    wrong = ~((array >= 0) & (array <= high))
    if array.dtype.kind == "f":
        wrong |= array != np.floor(array)
    if wrong.any():
        place = np.unravel_index(wrong.argmax(), array.shape)
        where = ", ".join(f"{name} {at}" for name, at in zip(index, place, strict=False))
        raise ValueError(
            f"{source} has {array[place]} at {where}; use whole numbers from 0 to {high:,}"
        )
    return np.array(array, dtype, order="C")


def _from_csv(side: str, path: Path, stated: dict[str, int]) -> Array:
    from mcsched_env._data.table import Table  # pandas is slow to import

    index, value, high, dtype, _ = _FORMS[side]
    table = Table(path, {name: [name] for name in (*index, value)})
    places, shape = [], []
    for name in index[1:]:
        size = stated.get(f"{name}s", MAX_SIZE)
        places.append(
            table[name].whole(size - 1, f"; {name}s count from 0, and there can be {size:,}")
        )
        shape.append(stated.get(f"{name}s", int(places[-1].max()) + 1))
    cause = " slots at this size; if it is a time, bin the log with `mcsched import packets`"
    slots = table["slot"].whole(MAX_TRACE_CELLS // math.prod(shape) - 1, cause)
    array = np.zeros((int(slots.max()) + 1, *shape), np.int32 if side == "arrivals" else dtype)
    cells, values = np.ravel_multi_index((slots, *places), array.shape), table[value].whole(high)
    if side == "arrivals":  # rows for one slot and user add up
        np.add.at(array.reshape(-1), cells, values.astype(np.int32))
        table[value].refuse(
            array.reshape(-1)[cells] > high, f"brings its slot's total above {high:,}"
        )
    else:
        array.reshape(-1)[cells] = values
        table[value].refuse(
            array.reshape(-1)[cells] != values,
            "contradicts a later row for that link and slot; keep one",
        )
    return array
