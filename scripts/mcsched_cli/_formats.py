"""Estimates as text, and as CSV columns."""

import math
from typing import Any

from mcsched_env import Estimate, Result
from mcsched_env._evaluation.intervals import UNDEFINED
from mcsched_env._evaluation.result import RATIOS

NOTHING = "-"


def _decimals(margin: float) -> int:
    """Enough to show two digits of a margin."""
    return min(6, max(0, 1 - math.floor(math.log10(margin)))) if 0 < margin < math.inf else 3


def with_margin(estimate: Estimate) -> str:
    """The value, and the longer arm of its interval."""
    if not math.isfinite(estimate.value):
        return NOTHING
    if estimate.value == 0 < estimate.high:
        return f"< {estimate.high:.2g}"
    margin = max(estimate.high - estimate.value, estimate.value - estimate.low)
    if margin == 0:
        return f"{estimate.value:.4g}"
    return f"{estimate.value:.{_decimals(margin)}f} ± {margin:.{_decimals(margin)}f}"


def probability(estimate: Estimate) -> str:
    if estimate.low < estimate.high and 0 < estimate.value < 2 * (estimate.high - estimate.value):
        return f"{estimate.value:.2g} [{estimate.low:.1g}, {estimate.high:.2g}]"
    return with_margin(estimate)


def percent_change(estimate: Estimate) -> str:
    if not math.isfinite(estimate.value):
        return NOTHING
    margin = 100 * (estimate.high - estimate.value)
    if margin == 0 == estimate.value:
        return "same"
    decimals = min(2, _decimals(margin))
    return f"{100 * estimate.value:+.{decimals}f}% ± {margin:.{decimals}f}"


def violation(result: Any, b: int) -> Estimate:
    """P(W > b). Past the largest W seen, the last upper limit still holds."""
    if b < len(result.violation):
        return result.violation[b]
    return result.violation[-1] if result.violation[-1].value == 0 else UNDEFINED


def columns(name: str, estimate: Estimate) -> dict[str, float]:
    return {name: estimate.value, f"{name}_low": estimate.low, f"{name}_high": estimate.high}


def csv_row(result: Result, b: int) -> dict[str, Any]:
    row: dict[str, Any] = {"policy": result.policy, "seed": result.seed, "slots": result.slots}
    row["stable"] = str(result.stable).lower()
    for name in RATIOS:
        row |= columns(name, getattr(result, name))
    row |= {"threshold": b} | columns("violation", violation(result, b))
    return row | {f"delay_p{level}": delay for level, delay in result.delay_percentiles.items()}
