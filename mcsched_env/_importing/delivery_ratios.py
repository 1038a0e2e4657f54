"""A table of delivery ratios by link and channel becomes a matrix q of on-off links."""

from pathlib import Path

import numpy as np

from mcsched_env._data.table import Table
from mcsched_env._importing.imported import (
    Imported,
    Location,
    finish,
    listed,
    names,
    output_path,
    reading,
)
from mcsched_env._scenario.limits import MAX_SIZE
from mcsched_env._scenario.make import ScenarioSource
from mcsched_env._support import unknown


def import_ratios(
    table: Location,
    out: Location,
    *,
    source: str | int | None = None,
    source_column: str | None = None,
    user_column: str | None = None,
    channel_column: str | None = None,
    ratio_column: str | None = None,
    percent: bool = False,
    min_ratio: float = 0.05,
    absent_as_zero: bool = False,
    base: ScenarioSource | None = None,
    load: float | None = None,
) -> Imported:
    """One sender is the base station, its receivers are the users, and channels are servers.

    q is the mean of a link's rows on a channel, and 0 if there are none. Where a log omits the
    rounds in which nothing got through, `absent_as_zero` counts them, up to the most rows that
    any link has on the channel. Users whose mean q is below `min_ratio` are left out. Arrivals
    come from the scenario `base`, or are bursts at `load` 0.8.
    """
    path = output_path(out)
    if not 0 <= min_ratio <= 1:
        raise ValueError(f"min ratio must be from 0 to 1, not {min_ratio}")
    columns = {
        "user": names(
            user_column,
            "dst",
            "user",
            "destination",
            "receiver",
            "rx",
            "neighbour",
            "neighbor",
            "link",
        ),
        "channel": names(channel_column, "channel", "server", "frequency"),
        "ratio": names(ratio_column, "pdr", "ratio", "prr", "delivery_ratio", "q"),
    }
    sender = {"source": names(source_column, "src", "source", "sender", "tx")}
    must_have = source is not None or source_column is not None
    rows = Table(
        Path(table),
        columns | sender if must_have else columns,
        sender,
        ["source", "user", "channel"],
    )
    notes = [reading(rows, "source", "user", "channel", "ratio")]
    ratios = rows["ratio"].numbers(percent=percent)
    rows["ratio"].refuse(
        (ratios < 0) | (ratios > 1), "is not a ratio from 0 to 1; for percentages, use --percent"
    )
    (users, user_labels), (channels, channel_labels) = (
        rows["user"].labels(),
        rows["channel"].labels(),
    )
    usable = (users >= 0) & (channels >= 0) & ~np.isnan(ratios)
    notes.append(f"Skipped {(~usable).sum():,} rows with a missing value.")
    if "source" in rows:
        usable &= _from_sender(rows, source, notes)
    if not usable.any() or max(len(set(users[usable])), len(channel_labels)) > MAX_SIZE:
        raise ValueError(
            f"{table} needs from 1 to {MAX_SIZE:,} users and channels; check the column names"
        )
    heard, users = np.unique(users[usable], return_inverse=True)
    counts, sums = np.zeros((2, len(heard), len(channel_labels)))
    np.add.at(counts, (users, channels[usable]), 1)
    np.add.at(sums, (users, channels[usable]), ratios[usable])
    q = np.round(sums / np.maximum(counts.max(axis=0) if absent_as_zero else counts, 1), 6)
    kept = (q.mean(axis=1) >= min_ratio) & q.any(axis=1)
    if not kept.any():
        raise ValueError(
            f"{table} has no user whose mean ratio reaches {min_ratio}; lower --min-ratio"
        )
    if not kept.all():
        weak = listed([user_labels[user] for user in heard[~kept]])
        notes.append(
            f"Skipped users that are almost never reachable (mean q below {min_ratio}): {weak}."
        )
    notes += [
        f"Filled {(counts[kept] == 0).sum():,} of {q[kept].size:,} links, never measured, with 0.",
        f"Users 0 up are: {listed([user_labels[user] for user in heard[kept]])}.",
        f"Servers 0 up are: {listed(channel_labels)}.",
    ]
    measured = {
        "users": int(kept.sum()),
        "servers": q.shape[1],
        "channel": {"kind": "on-off", "q": q[kept]},
    }
    return finish(path, measured, notes, base, load)


def _from_sender(rows: Table, source: str | int | None, notes: list[str]) -> np.ndarray:
    senders, labels = rows["source"].labels()
    spelled = [label.casefold() for label in labels]
    if not labels or (source is not None and str(source).strip().casefold() not in spelled):
        raise unknown("source", source, labels[:60])
    chosen = 0 if source is None else spelled.index(str(source).strip().casefold())
    notes.append(
        f"The base station is sender {listed([labels[chosen]])} (--source chooses among "
        f"{len(labels):,}); skipped {(senders != chosen).sum():,} rows of other senders."
    )
    return senders == chosen
