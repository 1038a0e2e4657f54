"""One log of channel quality indicators for each user becomes a trace of multi-rate links."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mcsched_env._data.table import Table
from mcsched_env._data.times import MISSING, duration, elapsed
from mcsched_env._importing.imported import (
    Imported,
    Location,
    finish,
    listed,
    names,
    output_path,
    reading,
)
from mcsched_env._scenario.limits import MAX_SIZE, MAX_TRACE_CELLS
from mcsched_env._scenario.make import ScenarioSource
from mcsched_env._support import Array, positive, whole

# Bits a symbol for CQI 0 to 15, from 3GPP TS 36.213, table 7.2.3-1: modulation order × code rate.
_BITS = np.repeat([0, 2, 4, 6], [1, 6, 3, 6])
_CODE_RATES = [0, 78, 120, 193, 308, 449, 602, 378, 490, 616, 466, 567, 666, 772, 873, 948]
_EFFICIENCY = _BITS * np.array(_CODE_RATES) / 1024
_UNAVAILABLE = 2**31 - 1  # what Android reports for no value


def import_cqi(
    logs: Sequence[Location],
    out: Location,
    *,
    time_column: str | None = None,
    cqi_column: str | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    interval: float | str = 1.0,
    max_gap: int = 10,
    hold: int = 1,
    rate_scale: float = 1.0,
    servers: int | None = None,
    base: ScenarioSource | None = None,
    load: float | None = None,
) -> Imported:
    """Each log is one user, from its own first row, and all are cut to the shortest.

    Each `interval` of a log lasts `hold` slots. Its rate, on every server, is the mean spectral
    efficiency of its reports times `rate_scale`, rounded. Up to `max_gap` intervals in a row
    with no report keep the rate before them; a longer gap is cut out, since holding one rate for
    minutes would make up most of the data. Arrivals come from the scenario `base`,
    or are bursts at `load` 0.8.
    """
    path, step = output_path(out), duration("interval", interval)
    scale = positive("rate scale", rate_scale, 45)
    files = [Path(log) for log in ([logs] if isinstance(logs, str | os.PathLike) else logs)]
    if not 1 <= len(files) <= MAX_SIZE:
        raise ValueError(f"give from 1 to {MAX_SIZE:,} logs, one for each user, not {len(files):,}")
    columns = {
        "time": names(time_column, "timestamp", "time", "datetime"),
        "cqi": names(cqi_column, "cqi"),
    }
    notes: list[str] = []
    series = []
    for file in files:
        table = Table(file, columns, {"date": ["date"]}, ["time"] * bool(time_format))
        times = elapsed(table, time_unit, time_format)
        table["time"].refuse(
            times // step >= MAX_TRACE_CELLS // len(files) // 8,
            "lies too long after the log's earliest time; set the time unit, or remove stray rows",
        )
        series.append(_efficiency(table, times, step, whole("max gap", max_gap, 0), notes))
    shortest = min(map(len, series))
    rates = np.round(np.column_stack([values[:shortest] for values in series]) * scale)
    for file, rate in zip(files, rates.max(axis=0), strict=True):
        if rate == 0:
            raise ValueError(
                f"every rate of {file} rounds to 0; raise --rate-scale, or leave it out"
            )
    notes += [
        f"Kept the first {shortest:,} intervals of each log, and skipped "
        f"{sum(len(values) - shortest for values in series):,} later ones. Rates run from "
        f"{rates.min():g} to {rates.max():g}, the same on every server.",
        f"Users 0 up are: {listed([file.name for file in files])}.",
    ]
    measured = {"users": len(files), "servers": len(files) if servers is None else servers}
    return finish(
        path,
        measured | {"channel": {"kind": "trace", "data": rates, "hold": hold}},
        notes,
        base,
        load,
    )


def _efficiency(table: Table, times: Array, step: int, max_gap: int, notes: list[str]) -> Array:
    cqi = table["cqi"].numbers()
    reported = ~np.isnan(cqi) & (cqi != _UNAVAILABLE)
    table["cqi"].refuse(
        reported & ~np.isin(cqi, np.arange(16)), "is not a CQI from 0 to 15; mend it, or write -"
    )
    usable = reported & (times != MISSING)
    if not usable.any():
        raise ValueError(f"{table.path} has no row with both a time and a CQI; leave that log out")
    intervals, length = times[usable] // step, times.max() // step + 1
    counts = np.bincount(intervals, minlength=length)
    sums = np.bincount(intervals, _EFFICIENCY[cqi[usable].astype(int)], length)
    latest = np.maximum.accumulate(np.where(counts > 0, np.arange(length), intervals.min()))
    gap = np.bincount(latest, minlength=length)[latest] - 1
    kept = (counts > 0) | (gap <= max_gap)
    notes += [
        reading(table, "time", "cqi"),
        f"  Skipped {(~usable).sum():,} rows with no CQI or time. Of {length:,} intervals, "
        f"averaged {(counts > 1).sum():,} with repeated reports, "
        f"filled {(kept & (counts == 0)).sum():,} with the last report, "
        f"and cut out {(~kept).sum():,} in gaps longer than {max_gap:,}.",
    ]
    return sums[latest[kept]] / counts[latest[kept]]
