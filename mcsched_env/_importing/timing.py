"""How long a row of a trace of links lasts, and how long a slot."""

from typing import NamedTuple

import numpy as np

from mcsched_env._data.times import SECOND, spelled
from mcsched_env._importing.quantities import Quantity
from mcsched_env._importing.reports import Source
from mcsched_env._importing.summary import Summary
from mcsched_env._support import Array

_MILLISECOND = 10**6


class Timing(NamedTuple):
    interval: int | None
    slot: int | None
    hold: int | None


def settled(
    given: Timing, sources: list[Source], quantity: Quantity, fading: bool, summary: Summary
) -> tuple[int, float, int]:
    """The interval, the slot and the hold. The first two are 0 where nothing has a time."""
    step, slot, hold = given
    timed = any(source.clock is not None for source in sources)
    period = None if quantity.family == "deliveries" else _report_period(sources)
    if step is None and slot is not None and (hold is not None or period is None):
        step = slot * (hold or 1)
    elif step is None and period is not None:
        step = period if slot is None else slot * max(1, round(period / slot))
        summary.add(f"An interval is {spelled(step)}, from the reports' spacing (--interval).")
    elif step is None and timed:
        step = _MILLISECOND * (hold or 1) if quantity.family == "deliveries" else SECOND
    elif step is not None and period is not None and period <= step / 2:
        summary.add(f"Reports come every {spelled(period)}; a shorter --interval keeps each.")
    if step is None:
        if quantity.family == "throughput":
            raise ValueError("throughputs with no times need the time of a row; give --interval")
        return 0, 0, hold or 1
    if slot is None:
        hold = hold or (max(1, round(step / _MILLISECOND)) if fading else 1)
        return step, step / hold, hold
    if step % slot or hold not in (None, step // slot):
        raise ValueError(
            f"the interval, {spelled(step)}, must be --hold slots of {spelled(slot)}, a whole "
            "number; give two of --interval, --slot-length and --hold that fit"
        )
    return step, slot, step // slot


def _report_period(sources: list[Source]) -> int | None:
    """The usual time between reports, of the user that reports least often."""
    periods = []
    for source in sources:
        for user in source.users if source.clock is not None else []:
            reported = ~np.isnan(user.values).all(axis=1)
            usual, share = _usual_gap(user.times)
            # A few empty rows in a regular log are lost reports. Others belong to other columns.
            if not reported.all() and min(share, reported.mean()) <= 0.5:
                usual, share = _usual_gap(user.times[reported])
            if usual:
                periods.append(usual if share >= 0.5 else int(float(f"{usual:.2g}")))
    return max(periods, default=None)


def _usual_gap(times: Array) -> tuple[int, float]:
    """The median time between rows, or 0 if there is none, and the share of gaps that equal it."""
    gaps = np.diff(np.sort(times[:200_000]))  # np.unique hashes, which is far slower here
    gaps = np.sort(gaps[gaps > 0])
    if len(gaps) == 0:
        return 0, 0.0
    usual = int(gaps[(len(gaps) - 1) // 2])
    return usual, float((gaps == usual).mean())
