"""What `evaluate` reports, and how it is stored."""

import dataclasses
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mcsched_env._evaluation import intervals
from mcsched_env._evaluation.estimate import INFINITE, UNDEFINED, Estimate, probability
from mcsched_env._support import (
    Printable,
    TextTable,
    choose,
    finite_or_none,
    format_version,
    read_document,
)

FORMAT = 1
_MEANS = ("mean_max_delay", "mean_delay", "mean_backlog")
# Each figure that can be compared, as the batch sums whose ratio it is.
RATIOS = {
    "mean_max_delay": ("max_delay", "slots"),
    "mean_delay": ("delay", "served"),
    "mean_backlog": ("backlog", "slots"),
    "throughput": ("served", "slots"),
    "wasted": ("wasted", "slots"),
    "late_share": ("late", "arrived"),
    "drop_share": ("dropped", "arrived"),
}
_LABELS = {
    "mean_max_delay": "mean W",
    "mean_delay": "mean delay",
    "mean_backlog": "mean backlog",
    "throughput": "throughput",
    "wasted": "wasted servers",
    "late_share": "late share",
    "drop_share": "dropped share",
}


@dataclass(frozen=True, repr=False)
class Result(Printable):
    """One policy on one sample path. An unstable run has infinite means and no P(W > b)."""

    policy: str
    stable: bool
    stopped: str | None  # "backlog-limit" or "trace-end", if the run ended early
    seed: int
    slots: int  # measured, after the warm-up
    warmup: int
    path: str  # a digest of the scenario
    mean_max_delay: Estimate
    mean_delay: Estimate
    mean_backlog: Estimate
    throughput: Estimate  # packets a slot
    wasted: Estimate  # servers a slot that were allocated and sent nothing
    late_share: Estimate
    drop_share: Estimate
    violation: list[Estimate]  # P(W > b), indexed by b
    delay_percentiles: dict[str, int | None]
    per_user: dict[str, list[float | None]]
    packets: dict[str, int]  # of the whole run: arrived = served + dropped + queued
    batches: dict[str, list[int]]

    def _parts(self) -> list[TextTable | str]:
        heading = (
            f"{self.policy}: {'stable' if self.stable else 'unstable'} over {self.slots:,} slots, "
            f"seed {self.seed}" + (f"; stopped at the {self.stopped}" if self.stopped else "")
        )
        figures = {label: getattr(self, name) for name, label in _LABELS.items()}
        rows = [[label, str(e)] for label, e in figures.items() if not math.isnan(e.value)]
        if self.stable:
            rows.insert(1, ["P(W > 2)", probability(self.violation[2])])
        return [heading, TextTable(["figure", "value, with 95% interval"], rows)]

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON."""
        return {"format": FORMAT} | finite_or_none(dataclasses.asdict(self))

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Result":
        """The inverse of `to_dict`."""

        def estimate(parts: dict[str, float | None]) -> Estimate:
            missing = math.nan if parts["value"] is None else math.inf
            return Estimate(**{k: missing if part is None else part for k, part in parts.items()})

        try:
            format_version("the result", stored["format"], FORMAT)
            fields: dict[str, Any] = {f.name: stored[f.name] for f in dataclasses.fields(cls)}
            fields |= {name: estimate(stored[name]) for name in RATIOS}
            fields["violation"] = [estimate(parts) for parts in stored["violation"]]
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"the result is damaged or incomplete ({error!r}); run it again"
            ) from None
        if not fields["stable"]:
            fields.update(dict.fromkeys(_MEANS, INFINITE))
        return cls(**fields)

    def difference(
        self, other: "Result", metric: str = "mean_max_delay", *, relative: bool = False
    ) -> Estimate:
        """This result minus `other`, paired batch by batch; as a share of `other` if `relative`."""
        metric = choose("metric", metric, RATIOS)
        if (self.path, self.seed, self.warmup) != (other.path, other.seed, other.warmup):
            raise ValueError("a paired difference needs the same scenario, seed and warm-up")
        if not (self.stable and other.stable):
            return UNDEFINED
        if self.batches["slots"] != other.batches["slots"]:
            raise ValueError("a paired difference needs the same number of slots")
        if any(math.isnan(getattr(result, metric).value) for result in (self, other)):
            return UNDEFINED
        (mine, my_errors), (theirs, their_errors) = (
            intervals.residuals(*(np.array(result.batches[key]) for key in RATIOS[metric]))
            for result in (self, other)
        )
        if not relative:
            return intervals.around(mine - theirs, my_errors - their_errors)
        if theirs == 0:
            return UNDEFINED
        ratio = mine / theirs
        return intervals.around(ratio - 1, (my_errors - ratio * their_errors) / theirs)


def load_results(path: str | os.PathLike[str]) -> list[Result]:
    """The results in a JSON file that `mcsched compare` saved, or one saved from `to_dict`."""
    document = read_document(Path(path))
    format_version(path, document.get("format"), FORMAT)
    try:
        return [Result.from_dict(stored) for stored in document.get("results", [document])]
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
