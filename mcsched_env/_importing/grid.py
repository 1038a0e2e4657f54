"""Reports at any times become one array of intervals × users × sub-bands."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from mcsched_env._data.times import SECOND, spelled
from mcsched_env._importing.reports import Reports, Source
from mcsched_env._importing.summary import Summary, listed
from mcsched_env._scenario.limits import MAX_TRACE_CELLS
from mcsched_env._support import Array

_HOUR, _YEAR = 3600 * SECOND, 365 * 86_400 * SECOND


class Track(NamedTuple):
    intervals: Array  # rising
    values: Array  # (interval, user, sub-band)


class Grid(NamedTuple):
    """How to lay reports out."""

    step: int  # nanoseconds in an interval
    slack: int  # how early a report may come for its interval
    max_gap: int
    sums: bool  # values add up, and an interval with none is 0
    align: str | None
    keep: str
    bands: list[str]

    def lay_out(self, sources: list[Source], labels: list[str], summary: Summary) -> Array:
        origin = self._common_origin(sources) if self.align == "clock" else None
        by_source = [self._tracks(source, origin, summary) for source in sources]
        tracks = [track for own in by_source for track in own]
        if self.align == "clock":
            merged = self._merged(tracks)
        elif self.align == "start":
            merged = self._merged([_restarted(track) for track in tracks])
        else:
            merged = self._merged([_restarted(self._merged(own)) for own in by_source])
        self._report_shifts(sources, summary)
        measured, stored = sum(len(t.intervals) for t in tracks), len(merged.values) * len(tracks)
        if stored < measured:
            shortest = labels[np.argmin([len(track.intervals) for track in tracks])]
            summary.add(
                f"Kept the {len(merged.values):,} intervals that every user has, and cut "
                f"{1 - stored / measured:.1%} of the data. {listed([shortest])} has the fewest; "
                "--keep all cuts nothing."
            )
        elif stored > measured:
            summary.add(
                f"Cut nothing. Where a user has no data, which is {1 - measured / stored:.1%} of "
                "what was stored, its own log is played again."
            )
        elif len(tracks) > 1:
            summary.add("Cut nothing: every user has every interval.")
        return merged.values

    def _common_origin(self, sources: list[Source]) -> int | None:
        clocks = [source.clock for source in sources if source.clock is not None]
        if len(sources) == 1:
            return None
        if len(clocks) < len(sources):
            raise ValueError("--align clock needs times in every file; use --align start")
        origins = [clock.origin for clock in clocks]
        if len({clock.zone for clock in clocks}) > 1 or max(origins) - min(origins) > 100 * _YEAR:
            raise ValueError(
                "the files' times are in different zones or on different clocks; export all in "
                "UTC, or use --align start"
            )
        return min(origins)

    def _tracks(self, source: Source, origin: int | None, summary: Summary) -> list[Track]:
        tracks, tally = [], Counter[str]()
        step, slack = (1, 0) if source.clock is None else (self.step, self.slack)
        start = min(int(user.times.min()) for user in source.users)
        last = max(int(user.times.max()) for user in source.users)
        loops = False
        if source.clock is not None and origin is not None:
            start = origin - source.clock.origin
        elif source.clock is not None and source.counts_rows and source.clock.origin < _HOUR:
            start, loops = -source.clock.origin, True  # Mahimahi's clock starts at 0
        column = np.array([self.bands.index(band) for band in source.bands] or [0])
        for user in source.users:
            zero = int(user.times.min()) if self.align == "start" and not self.sums else start
            intervals = (user.times - zero + slack) // step
            if self.sums:
                first = (
                    0 if loops else (min(int(u.times.min()) for u in source.users) - zero) // step
                )
                # Mahimahi's last time is also the 0 of its next round.
                end = max(1, -(-(last - zero) // step)) if loops else (last - zero) // step + 1
                tracks.append(self._summed(user, intervals % end, first, end, column))
            else:
                tracks.append(self._averaged(user, intervals, column, tally))
        line = f"Skipped {source.skipped:,} rows of {source.path.name} with no value or time."
        if tally["averaged"] or tally["filled"] or tally["cut"]:
            line += (
                f" Of {tally['all']:,} intervals, averaged {tally['averaged']:,} with repeated "
                f"reports, filled {tally['filled']:,} with the last report, and cut out "
                f"{tally['cut']:,} in gaps longer than {self.max_gap:,} (--max-gap)."
            )
        if source.skipped or tally["averaged"] or tally["filled"] or tally["cut"]:
            summary.add(line)
        if tally["unheard"]:
            summary.add(f"  Gave the rate 0 to {tally['unheard']:,} links that have no report.")
        return tracks

    def _totals(self, user: Reports, rows: Array, size: int, column: Array) -> tuple[Array, Array]:
        """The sum and the number of the reports, as (row, sub-band)."""
        width = max(1, len(self.bands))
        _check_size(size * width)
        cells = rows[:, None] * width + (column if user.bands is None else column[user.bands, None])
        present = ~np.isnan(user.values)
        sums = np.bincount(cells[present], user.values[present], size * width)
        counts = np.bincount(cells[present], minlength=size * width)
        return sums.reshape(size, width), counts.reshape(size, width)

    def _summed(
        self, user: Reports, intervals: Array, first: int, end: int, column: Array
    ) -> Track:
        sums, _ = self._totals(user, intervals - first, end - first, column)
        return Track(np.arange(first, end), sums[:, None])

    def _averaged(
        self, user: Reports, intervals: Array, column: Array, tally: Counter[str]
    ) -> Track:
        first, end = int(intervals.min()), int(intervals.max()) + 1
        seen, rows = _distinct(intervals)
        sums, counts = self._totals(user, rows, len(seen), column)
        reported = counts.any(axis=1)
        seen, sums, counts = seen[reported], sums[reported], counts[reported]
        means, heard = sums / np.maximum(counts, 1), counts > 0
        if not heard.all():  # a sub-band keeps its last report, or takes its first
            latest = np.where(heard, np.arange(len(seen))[:, None], heard.argmax(axis=0))
            means = np.take_along_axis(means, np.maximum.accumulate(latest), axis=0)
        starts = np.append(first, seen[1:])
        lengths = np.diff(starts, append=end)
        long = lengths - 1 > self.max_gap
        starts, lengths = np.where(long, seen, starts), np.where(long, 1, lengths)
        total = int(lengths.sum())
        _check_size(total * means.shape[1])
        tally["all"] += end - first
        tally["averaged"] += int((counts > 1).any(axis=1).sum())
        tally["filled"] += total - len(seen)
        tally["cut"] += end - first - total
        tally["unheard"] += int((~heard.any(axis=0)).sum())
        kept = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(total)
        return Track(kept, np.repeat(means, lengths, axis=0)[:, None])

    def _merged(self, tracks: list[Track]) -> Track:
        if all(np.array_equal(track.intervals, tracks[0].intervals) for track in tracks):
            _check_size(sum(track.values.size for track in tracks))
            return Track(tracks[0].intervals, np.hstack([track.values for track in tracks]))
        every = np.concatenate([track.intervals for track in tracks])
        wanted, counts = np.unique(every, return_counts=True)
        if self.keep == "common" and (counts == len(tracks)).any():
            wanted = wanted[counts == len(tracks)]
        elif self.keep == "common" and (self.sums or np.ptp(wanted) > self.max_gap):
            raise ValueError(
                "no interval has data of every user; --align start begins each user's log at its "
                "own first row, --keep all plays a log again where it has no data, and --max-gap "
                "holds a report for longer; --where drops a user"
            )
        _check_size(len(wanted) * sum(track.values[0].size for track in tracks))
        parts = []
        for intervals, values in tracks:
            at = np.minimum(np.searchsorted(intervals, wanted), len(intervals) - 1)
            absent = intervals[at] != wanted
            parts.append(values[np.where(absent, (np.cumsum(absent) - 1) % len(values), at)])
        return Track(wanted, np.hstack(parts))

    def _report_shifts(self, sources: list[Source], summary: Summary) -> None:
        spans = [
            (s.clock.origin, s.clock.origin + int(s.clock.offsets.max()), s.path.name)
            for s in sources
            if s.clock is not None
        ]
        if self.align == "clock" or len(spans) < 2:
            return
        (early, _, first), (late, _, last) = min(spans), max(spans)
        if late == early:
            return
        shift = f"shifts {last} by {spelled(late - early)} against {first}"
        together = any(a[0] + self.step <= b[0] <= a[1] for a in spans for b in spans)
        if together and self.align is None and early > _YEAR:
            summary.warn(
                f"the files overlap in time, but each starts at its own first row, which {shift}; "
                "--align clock keeps them in step, and --align start accepts the shift"
            )
        else:
            summary.add(f"Each file starts at its own first row, which {shift} (--align).")


def _distinct(values: Array) -> tuple[Array, Array]:
    """`np.unique` with its inverse, without the sort that most logs do not need."""
    steps = np.diff(values)
    if (steps < 0).any():
        return np.unique(values, return_inverse=True)
    new = np.append(True, steps > 0)
    return values[new], np.cumsum(new) - 1


def _restarted(track: Track) -> Track:
    return Track(np.arange(len(track.values)), track.values)


def _check_size(entries: int) -> None:
    if entries > MAX_TRACE_CELLS:
        raise ValueError(
            f"the trace would have over {MAX_TRACE_CELLS:,} entries; use a longer --interval, "
            "check --time-unit, or remove stray rows with --where"
        )
