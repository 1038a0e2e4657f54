"""A table of delivery ratios by link and channel becomes a matrix q of on-off links."""

import re
from pathlib import Path

import numpy as np

from mcsched_env._data.conditions import Where
from mcsched_env._importing import usual
from mcsched_env._importing.imported import Imported, Location, finish, output_path
from mcsched_env._importing.log import Columns, Log
from mcsched_env._importing.summary import Summary, listed
from mcsched_env._scenario.limits import MAX_SIZE
from mcsched_env._scenario.make import ScenarioSource
from mcsched_env._support import Array, unknown


def import_ratios(
    table: Location,
    out: Location,
    *,
    source: str | int | None = None,
    source_column: Columns = None,
    user_column: Columns = None,
    channel_column: Columns = None,
    ratio_column: Columns = None,
    where: Where = None,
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
    come from the scenario `base`, or are bursts at `load` 0.8. In a k7 file, a row with no channel
    stands for all channels.
    """
    path, summary = output_path(out), Summary()
    if not 0 <= min_ratio <= 1:
        raise ValueError(f"min ratio must be from 0 to 1, not {min_ratio}")
    columns = {
        "user": (user_column, (usual.RATIO_USER,)),
        "channel": (channel_column, (usual.RATIO_CHANNEL,)),
        "ratio": (ratio_column, (usual.RATIO,)),
    }
    rows = Log(Path(table), columns.values(), where, summary)
    rows.choose("source", source_column, (usual.RATIO_SOURCE,), needed=source is not None)
    for role, (given, names) in columns.items():
        rows.choose(role, given, names, needed=True)
        if role not in rows:
            raise ValueError(
                f"ratios need a {role} column; give --{role}-column a name or a number"
            )
    rows.read(["source", "user", "channel"], hints=False)
    ratios = rows["ratio"].numbers(percent=percent)
    rows["ratio"].refuse(
        (ratios < 0) | (ratios > 1), "is not a ratio from 0 to 1; for percentages, use --percent"
    )
    (users, user_labels), (channels, channel_labels) = (
        rows["user"].labels(),
        rows["channel"].labels(),
    )
    everywhere = (channels < 0) & _is_k7(rows)
    channel_labels = channel_labels or _declared_channels(rows)
    usable = (users >= 0) & ((channels >= 0) | everywhere) & ~np.isnan(ratios)
    summary.add(f"Skipped {(~usable).sum():,} rows with a missing value.")
    if "source" in rows:
        usable &= _from_sender(rows, source)
    if (
        not usable.any()
        or not channel_labels
        or (max(len(np.unique(users[usable])), len(channel_labels)) > MAX_SIZE)
    ):
        raise ValueError(
            f"{table} needs from 1 to {MAX_SIZE:,} users and channels; check the column names"
        )
    heard, users = np.unique(users[usable], return_inverse=True)
    counts, sums = np.zeros((2, len(heard), len(channel_labels) + 1))
    np.add.at(counts, (users, channels[usable]), 1)
    np.add.at(sums, (users, channels[usable]), ratios[usable])
    # The rows with no channel, whose index is −1, went to the spare last column.
    counts, sums = counts[:, :-1] + counts[:, -1:], sums[:, :-1] + sums[:, -1:]
    if (usable & everywhere).any():
        summary.add(
            f"Counted {(usable & everywhere).sum():,} rows with no channel on all channels."
        )
    as_logged, with_absent = sums / np.maximum(counts, 1), sums / np.maximum(counts.max(axis=0), 1)
    q = np.round(with_absent if absent_as_zero else as_logged, 6)
    gap = as_logged - with_absent
    if not absent_as_zero and gap.max() > 0.1 and not (ratios == 0).any():
        user, channel = np.unravel_index(gap.argmax(), gap.shape)
        summary.warn(
            f"{rows.path.name} seems to omit rounds in which nothing got through: no ratio is 0, "
            f"and user {user_labels[heard[user]]} has {counts[user, channel]:.0f} of "
            f"{counts[:, channel].max():.0f} rounds on channel {channel_labels[channel]}, so its q "
            f"is {as_logged[user, channel]:.2f}; --absent-as-zero counts them, and gives "
            f"{with_absent[user, channel]:.2f}"
        )
    kept = (q.mean(axis=1) >= min_ratio) & q.any(axis=1)
    if not kept.any():
        raise ValueError(
            f"{table} has no user whose mean ratio reaches {min_ratio}; lower --min-ratio"
        )
    if not kept.all():
        weak = listed([user_labels[user] for user in heard[~kept]])
        summary.add(
            f"Skipped users that are almost never reachable (mean q below {min_ratio}): {weak}."
        )
    summary.add(
        f"Filled {(counts[kept] == 0).sum():,} of {q[kept].size:,} links, never measured, with 0."
    )
    summary.users([user_labels[user] for user in heard[kept]])
    summary.add(f"Servers 0 up are: {listed(channel_labels)}.")
    measured = {
        "users": int(kept.sum()),
        "servers": q.shape[1],
        "channel": {"kind": "on-off", "q": q[kept]},
    }
    return finish(path, measured, summary, base, load)


def _is_k7(rows: Log) -> bool:
    described = any(line.lstrip().startswith("{") for line in rows.header.above)
    return described or ".k7" in rows.path.suffixes or bool(rows.header.all(["mean_rssi"]))


def _declared_channels(rows: Log) -> list[str]:
    """Those in the first line of a k7 file."""
    found = re.search(r'"channels":\s*\[([\d,\s]*)\]', " ".join(rows.header.above))
    return re.findall(r"\d+", found[1]) if found else []


def _from_sender(rows: Log, source: str | int | None) -> Array:
    senders, labels = rows["source"].labels()
    spelled = [label.casefold() for label in labels]
    if not labels or (source is not None and str(source).strip().casefold() not in spelled):
        raise unknown("source", source, labels[:60])
    chosen = 0 if source is None else spelled.index(str(source).strip().casefold())
    rows.summary.add(
        f"The base station is sender {listed([labels[chosen]])} (--source chooses among "
        f"{len(labels):,}); skipped {(senders != chosen).sum():,} rows of other senders."
    )
    return senders == chosen
