"""One file of link measurements becomes each user's reports: a time, a value, a sub-band."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcsched_env._data.arrays import holds_arrays, read_array
from mcsched_env._data.conditions import Where
from mcsched_env._data.names import UNITS, stem_and_unit, words
from mcsched_env._data.times import MISSING, Times
from mcsched_env._importing import usual
from mcsched_env._importing.doubts import check_one_link
from mcsched_env._importing.log import Columns, Log, is_none
from mcsched_env._importing.quantities import Quantity
from mcsched_env._importing.summary import Summary, listed
from mcsched_env._scenario.limits import MAX_SIZE, MAX_TRACE_CELLS
from mcsched_env._support import Array, choose

_AXES = ("slot", "user", "server")


class Reports(NamedTuple):
    label: str
    times: Array  # nanoseconds from the source's origin, or row numbers if it has no clock
    values: Array  # (report, column), and NaN where there is none
    bands: Array | None = None  # each report's sub-band; or else the columns are the sub-bands


@dataclass
class Source:
    path: Path
    users: list[Reports]
    bands: list[str] = field(default_factory=list)
    clock: Times | None = None
    skipped: int = 0
    counts_rows: bool = False  # each row is one delivery


class Choices(NamedTuple):
    """The flags that say where things are in a file."""

    time_column: Columns
    value_column: Columns
    user_column: Columns
    server_column: Columns
    where: Where
    wide: bool
    axes: str | None
    time_unit: str | None
    time_format: str | None


def read_source(path: Path, quantity: Quantity, choices: Choices, summary: Summary) -> Source:
    if holds_arrays(path):
        return _from_array(path, quantity, choices, summary)
    if choices.axes is not None:
        raise ValueError(f"--axes is for arrays, and {path} is a table; leave it out")
    expected = [(choices.time_column, usual.LINK_TIME), (choices.value_column, quantity.columns)]
    log = Log(path, [] if choices.wide else expected, choices.where, summary, choices.wide)
    counter = _choose_columns(log, quantity, choices)
    log.read(["user", "server", *["time"] * bool(choices.time_format)])
    return _from_table(log, quantity, choices, counter)


def _choose_columns(log: Log, quantity: Quantity, choices: Choices) -> bool:
    """Give the roles. True if the "time" is a count of rows, such as a slot's number."""
    header, width = log.header, len(log.header.names)
    log.choose("time", choices.time_column, usual.LINK_TIME)
    if "time" not in log and choices.time_column is None:
        log.choose("time", None, (usual.COUNTER,))
    log.choose("user", choices.user_column, usual.LINK_USER, several=True)
    log.choose("server", choices.server_column, usual.SERVER)
    unnamed = not header.present and choices.time_column is None and not choices.wide
    if choices.value_column is not None:
        log.choose("value", choices.value_column, (), several=True)
    elif choices.wide:
        taken = {*log.settled, *(place for places in log.roles.values() for place in places)}
        taken |= {*header.all(["date"]), *header.all(["index", "Unnamed: 0"])}
        log.roles["value"] = [k for k in range(width) if k not in taken and header.names[k]]
    elif quantity.family == "deliveries" and (width == 1 or "time" in log):  # Mahimahi
        log.roles.setdefault("time", [0])
        log.choose("value", None, quantity.columns if width > 1 else ())
    elif unnamed and quantity.family == "throughput" and width == 2:  # Pensieve
        log.roles |= {"time": [0], "value": [1]}
    elif width == 1:
        log.roles["value"] = [0]
    elif header.present and not any(map(header.all, quantity.columns)):
        raise ValueError(
            f"{log.path} has no column with a usual name for --value {quantity.name}; give "
            f"--value-column one of {listed([name for name in header.names if name], 40)}, or use "
            "--wide if each column is a user"
        )
    elif header.present:
        log.choose("value", None, quantity.columns, needed=True)
        _note_other_values(log, quantity)
    else:
        raise ValueError(
            f"{log.path} has {width} columns and no header; use --wide if each is a user, or give "
            "--time-column, --value-column and any --user-column as numbers from 1"
        )
    if log.roles.get("value") == []:
        raise ValueError(f"{log.path} has no column left for the values; give --value-column")
    if "time" not in log and not (choices.wide or width == 1 or is_none(choices.time_column)):
        raise ValueError(
            f"{log.path} has no column with a usual name for the time; give --time-column one of "
            f"{listed([name for name in header.names if name], 40)}, or --time-column none if a "
            "user's rows simply follow each other"
        )
    in_units = choices.time_unit or choices.time_format
    return not in_units and log.roles.get("time", [None])[0] in header.all(usual.COUNTER)


def _note_other_values(log: Log, quantity: Quantity) -> None:
    patterns = [names for names in quantity.columns if isinstance(names, re.Pattern)]
    others = [k for names in patterns for k in log.header.all(names) if [k] != log.roles["value"]]
    if others:
        log.summary.add(
            f"{log.path.name} also has {listed([log.header.names[k] for k in others], 6)}; "
            "--value-column chooses one, or several as sub-bands."
        )


def _from_table(log: Log, quantity: Quantity, choices: Choices, counter: bool) -> Source:
    table, source = log.table, Source(log.path, [], counts_rows="value" not in log)
    names = [log.header.name(place) for place in log.roles.get("value", [])]
    users, labels = log.users(may_be_one=True)
    values = _values(log, quantity)
    bands = None
    if "server" in log:
        bands, source.bands = log["server"].labels()
        if len(source.bands) < 2:
            bands, source.bands = None, []
    links = users if bands is None else np.where(bands < 0, -1, users * len(source.bands) + bands)
    if "time" not in log:
        times = pd.Series(links).groupby(links).cumcount().to_numpy()
        _check_no_clock(log, values, names, choices)
    elif counter:
        times = log["time"].whole(2**62)
    else:
        unit = "ms" if source.counts_rows and len(log.header.names) == 1 else "s"
        source.clock = log.times(choices.time_unit, choices.time_format, unit, epochs=True)
        times = source.clock.offsets
        if not (log.header.present or choices.time_column or choices.value_column):
            log["time"].refuse(
                (times != MISSING) & (times < np.maximum.accumulate(times)),
                "is before the time above it; if this column is no time, use --wide",
            )
    placed = (times != MISSING) & (users >= 0) & (links >= 0)
    usable = placed & ~np.isnan(values).all(axis=1)
    source.skipped = int(table.rows - usable.sum())
    if not usable.any():
        raise ValueError(
            f"{log.path} has no row with both a time and a value in {listed(names, 3)}; leave that "
            "log out, or choose another --value-column"
        )
    if quantity.family != "deliveries":
        check_one_link(log, links, times, np.nan_to_num(values[:, 0]), usable)
    as_users = choices.wide and "user" not in log
    as_users &= not all(usual.ONE_BAND.search(words(name)) for name in names)
    if as_users:
        at = None if bands is None else bands[placed]
        source.users = [
            Reports(name, times[placed], values[placed, k, None], at)
            for k, name in enumerate(names)
        ]
        return source
    if len(names) > 1:
        if bands is not None:
            raise ValueError(
                f"{log.path} has sub-bands both in column {log['server'].name!r} and as several "
                "value columns; choose one with --where, or give one --value-column"
            )
        source.bands = names
    rows = np.flatnonzero(placed)
    rows = rows[np.argsort(users[rows].astype(np.int16), kind="stable")]
    ends = np.cumsum(np.bincount(users[rows], minlength=len(labels)))
    for label, own in zip(labels, np.split(rows, ends[:-1]), strict=True):
        at = None if bands is None else bands[own]
        source.users.append(Reports(label, times[own], values[own], at))
    return source


def _values(log: Log, quantity: Quantity) -> Array:
    columns: list[Array] = []
    for place in log.roles.get("value", []):
        column = log.table[place]
        unit = stem_and_unit(column.name)[1] or UNITS.get(column.name.lower())
        if problem := quantity.conflict(unit):
            raise ValueError(f"{log.path}: column {column.name!r} {problem}")
        if quantity.overrides(unit) and not columns:
            log.summary.add(f"  Column {column.name!r} is in {unit}, as the header says.")
        try:
            numbers = column.numbers()
        except ValueError as error:
            choice = ", or choose the columns with --value-column" * (len(log.roles["value"]) > 1)
            raise ValueError(f"{error}{choice}") from None
        columns.append(quantity.standard(numbers, unit, column.refuse))
        in_doubt = quantity.name == "sinr-db" and unit is None and not (numbers < 0).any()
        if in_doubt and ((numbers > 60) & (numbers < 1000)).any():
            log.summary.warn(
                f"column {column.name!r} is never below 0 and passes 60, which is rare for dB; if "
                "it is linear, as in ns-3 LTE, use --value sinr"
            )
    return np.column_stack(columns) if columns else np.ones((log.table.rows, 1))


def _check_no_clock(log: Log, values: Array, names: list[str], choices: Choices) -> None:
    """With --wide, a column of times that has no usual name would become a user."""
    unchosen = choices.wide and not (choices.time_column or choices.value_column)
    if unchosen and len(values) >= 8 and (values[1:, 0] > values[:-1, 0]).all():
        raise ValueError(
            f"{log.path}: column {names[0]!r} rises in every row, as a time does; give it as "
            "--time-column, or use --time-column none if it is a user"
        )


def _from_array(path: Path, quantity: Quantity, choices: Choices, summary: Summary) -> Source:
    for flag in ("time_column", "user_column", "server_column", "where"):
        if getattr(choices, flag):
            raise ValueError(
                f"--{flag.replace('_', '-')} is for tables, and {path} is an array; --axes names "
                "its axes, and --interval is the time between its rows"
            )
    variable = None if choices.value_column is None else str(choices.value_column)
    name, array = read_array(path, variable, MAX_TRACE_CELLS)
    if array.dtype.kind not in "biuf" or array.size == 0:
        fix = "the SINR, such as abs(h)² / noise" if array.dtype.kind == "c" else "real numbers"
        raise ValueError(f"{path}: {name} is {array.shape} of {array.dtype}; save {fix}")
    shape = " × ".join(f"{size:,}" for size in array.shape)
    if choices.axes is None:
        array = array.ravel() if array.ndim < 3 and array.size in (1, *array.shape) else array
        axes = list(_AXES[: array.ndim])
    else:
        axes = [choose("axis", a.strip().removesuffix("s"), _AXES) for a in choices.axes.split(",")]
        array = array if array.ndim == len(axes) else array.squeeze()
    if not (array.ndim == len(axes) == len(set(axes)) and "slot" in axes):
        raise ValueError(
            f"{path}: {name} is {shape}; it needs an axis of slots, and may have one of users and "
            "one of servers, which --axes names in order, such as user,server,slot"
        )
    summary.add(f"Read {name!r} of {path.name}, {shape}, as {' × '.join(a + 's' for a in axes)}.")
    if choices.axes is None and len(array) < max(array.shape):
        summary.warn(
            f"{name!r} has fewer slots than users or servers; if its first axis is not the slots, "
            "give the order, such as --axes user,server,slot"
        )
    axes += [axis for axis in _AXES if axis not in axes]
    array = array.reshape(*array.shape, *[1] * (3 - array.ndim))
    array = array.transpose([axes.index(axis) for axis in _AXES])
    if max(array.shape[1:]) > MAX_SIZE:
        raise ValueError(
            f"{path}: {name} is {shape}, which gives over {MAX_SIZE:,} users or servers; give the "
            "order of its axes, such as --axes user,server,slot"
        )

    def refuse(wrong: Array, problem: str) -> None:
        if wrong.any():
            place = np.unravel_index(wrong.argmax(), array.shape)
            where = ", ".join(f"{axis} {at}" for axis, at in zip(_AXES, place, strict=True))
            raise ValueError(f"{path}, {where} (from 0): {array[place]:g} {problem}")

    values, times = quantity.standard(array.astype(float), None, refuse), np.arange(len(array))
    users = [Reports(str(user), times, values[:, user]) for user in range(array.shape[1])]
    return Source(path, users, [str(k) for k in range(array.shape[2])] * (array.shape[2] > 1))
