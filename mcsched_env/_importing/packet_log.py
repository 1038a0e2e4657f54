"""A log with one row for each packet becomes an arrivals trace."""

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
from mcsched_env._scenario.limits import MAX_BATCH, MAX_SIZE, MAX_TRACE_CELLS
from mcsched_env._scenario.make import ScenarioSource
from mcsched_env._support import positive


def import_packets(
    log: Location,
    out: Location,
    *,
    slot_length: float | str,
    time_column: str | None = None,
    user_column: str | None = None,
    size_column: str | None = None,
    packet_size: float = 1,
    time_unit: str | None = None,
    time_format: str | None = None,
    servers: int | None = None,
    base: ScenarioSource | None = None,
    load: float | None = None,
) -> Imported:
    """Count a log's packets in slots of `slot_length` (seconds, or a text such as "10ms").

    A row is one packet; with `size_column`, it is its size over `packet_size`, rounded up. The
    links and any deadlines come from the scenario `base`. `load` rescales the arrivals.
    """
    path, step = output_path(out), duration("slot length", slot_length)
    columns = {
        "time": names(time_column, "time", "timestamp", "datetime", "ts", "frame.time_epoch"),
        "user": names(user_column, "user", "ue", "dst", "destination", "ip.dst", "flow"),
    }
    table = Table(
        Path(log),
        columns | ({"size": [size_column]} if size_column else {}),
        {"date": ["date"]},
        ["user", *["time"] * bool(time_format)],
    )
    times = elapsed(table, time_unit, time_format)
    users, labels = table["user"].labels()
    counts = np.ones(table.rows)
    if size_column:
        counts = np.ceil(table["size"].numbers() / positive("packet size", packet_size))
        table["size"].refuse(
            (counts < 0) | np.isinf(counts), "is not a size; mend or delete that row"
        )
    usable = (times != MISSING) & (users >= 0) & ~np.isnan(counts)
    if not usable.any() or len(labels) > MAX_SIZE:
        raise ValueError(
            f"{log} has {usable.sum():,} complete rows and {len(labels):,} users; it needs a row, "
            f"and at most {MAX_SIZE:,} users, so check the column names"
        )
    slots = np.where(usable, times - times[usable].min(), 0) // step
    table["time"].refuse(
        (slots + 1) > MAX_TRACE_CELLS // len(labels),
        f"lies so long after the earliest time that the trace would exceed {MAX_TRACE_CELLS:,} "
        "entries; use longer slots, set the time unit, or remove stray rows",
    )
    cells = slots * len(labels) + np.maximum(users, 0)
    totals = np.bincount(cells[usable], counts[usable], (slots.max() + 1) * len(labels))
    table["time"].refuse(
        usable & (totals[cells] > MAX_BATCH),
        f"is in a slot with over {MAX_BATCH:,} packets for one user; use shorter slots",
    )
    data = totals.reshape(-1, len(labels))
    notes = [
        reading(table, "time", "user", "size"),
        f"Skipped {(~usable).sum():,} rows with a missing value.",
        f"{int(data.sum()):,} packets in {len(data):,} slots of {step / 1e9:g} s.",
        f"Users 0 up are: {listed(labels)}.",
    ]
    measured = {"users": len(labels), "arrivals": {"kind": "trace", "data": data}}
    return finish(
        path, measured | ({} if servers is None else {"servers": servers}), notes, base, load
    )
