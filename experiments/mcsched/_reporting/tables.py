"""The printed tables of a comparison."""

import math
from collections.abc import Callable, Sequence

from mcsched._reporting.figures import POOLED
from mcsched._reporting.rows import violation
from mcsched_env import Result
from mcsched_env._harness import USER_THRESHOLDS, percent_change, probability, with_margin
from mcsched_env._support import NOTHING, TextTable
from mcsched_env.theory import PooledSystem

Columns = dict[str, Callable[[Result], str]]


def losses(results: Sequence[Result]) -> Columns:
    """A column for each kind of loss that any of the runs had."""
    found: Columns = {}
    if any(result.late_share.value > 0 for result in results):
        found["late share"] = lambda r: probability(r.late_share)
    if any(result.drop_share.value > 0 for result in results):
        found["dropped share"] = lambda r: probability(r.drop_share)
    return found


def _table(results: Sequence[Result], columns: Columns, *more: list[str]) -> TextTable:
    rows = [[r.policy, *(cell(r) for cell in columns.values())] for r in results]
    return TextTable(["policy", *columns], [*rows, *more])


def comparison_tables(
    results: Sequence[Result],
    references: Sequence[Result],
    pooled: PooledSystem | None,
    metric: str,
    b: int,
) -> list[TextTable | str]:
    def change_from(other: Result) -> Callable[[Result], str]:
        return lambda r: (
            NOTHING if r is other else percent_change(r.difference(other, metric, relative=True))
        )

    late = metric == "late_share"
    mean_w: Columns = {"mean W": lambda r: with_margin(r.mean_max_delay)}
    first: Columns = {"verdict": lambda r: r.verdict}
    first |= {"late share": lambda r: probability(r.late_share)} if late else mean_w
    first |= {f"vs {other.policy}": change_from(other) for other in references} | losses(results)
    second: Columns = (mean_w if late else {}) | {
        f"P(W > {b})": lambda r: probability(violation(r, b)),
        "mean delay": lambda r: with_margin(r.mean_delay),
        "p99": lambda r: str(r.delay_percentiles["99"]).replace("None", NOTHING),
        "throughput": lambda r: with_margin(r.throughput),
        "wasted": lambda r: f"{r.wasted.value:.2f}",
    }
    bounds: tuple[list[list[str]], ...] = ([], [])
    if pooled is not None and not late:
        kind = "exact" if pooled.exact else "simulated"
        bounds[0].append([POOLED, kind, with_margin(pooled.mean_max_delay)])
        bounds[1].append([POOLED, probability(violation(pooled, b))])
    return [
        _table(results, first, *bounds[0]),
        _table(results, second, *bounds[1]),
        *([_worst_users(results, b)] if any(len(r.user_delay) > 1 for r in results) else []),
        "W is the largest head-of-line delay, in slots. ± is a 95% interval; differences are "
        "paired.",
        *_notes(results, references, "dropped share" in first),
    ]


def _worst_users(results: Sequence[Result], b: int) -> TextTable:
    b = max(level for level in USER_THRESHOLDS if level <= b)
    rows = []
    for r in results:
        rows.append([r.policy, with_margin(r.fairness), *[NOTHING] * 3])
        if served := [user for user, e in enumerate(r.user_delay) if not math.isnan(e.value)]:
            user = max(served, key=r.user_delay.__getitem__)
            delay, tail = with_margin(r.user_delay[user]), probability(r.user_tail[user][b])
            rows[-1][2:] = str(user), delay, tail
    header = ["policy", "fairness", "slowest user", "its mean delay", f"its P(delay > {b})"]
    return TextTable(header, rows)


def _notes(results: Sequence[Result], references: Sequence[Result], dropped: bool) -> list[str]:
    notes = ["Dropping packets lowers W and the delays, so read them with the losses."] * dropped
    for r in {r.policy: r for r in [*results, *references]}.values():
        if r.stopped == "backlog-limit":
            queued = f"{r.packets['queued']:,} packets queued"
            notes.append(f"{r.policy} was stopped at the backlog limit, with {queued}.")
        notes += filter(None, [r.advice])
    return notes
