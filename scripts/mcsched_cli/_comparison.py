"""One scenario, several policies, one sample path: the run, its tables and its files."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mcsched_cli._console import notice, print_table
from mcsched_cli._figures import POOLED, save_curves
from mcsched_cli._formats import (
    NOTHING,
    columns,
    csv_row,
    percent_change,
    probability,
    violation,
    with_margin,
)
from mcsched_cli._policies import Choice, Classical, choose_policy
from mcsched_cli._running import Job, run_all
from mcsched_env import Result, Scenario, __version__
from mcsched_env._evaluation.result import FORMAT
from mcsched_env._files import refuse_to_overwrite, to_csv, to_json, write_atomically
from mcsched_env._scenario.scenario import summary
from mcsched_env.theory import PooledSystem, pooled_system

FILES = ["results.json", "results.csv", "violation.csv", "violation.png"]


@dataclass(frozen=True)
class Comparison:
    scenario: Scenario
    slots: int
    seed: int
    threshold: int
    results: list[Result]
    references: list[Result]  # Hybrid, and DWM if it is listed or a policy is not classical
    pooled: PooledSystem | None

    @property
    def metric(self) -> str:
        """Dropping a packet lowers W, so with deadlines it is late packets that are compared."""
        return "mean_max_delay" if self.scenario.deadline is None else "late_share"

    def _differences(self, result: Result) -> dict[str, Any]:
        return {
            f"vs_{other.policy}": {
                "metric": self.metric,
                "difference": dataclasses.asdict(result.difference(other, self.metric)),
                "relative": dataclasses.asdict(
                    result.difference(other, self.metric, relative=True)
                ),
            }
            for other in self.references
        }

    def to_json(self) -> str:
        results = [result.to_dict() | self._differences(result) for result in self.results]
        head = {
            "format": FORMAT,
            "scenario": summary(self.scenario),
            "seed": self.seed,
            "slots": self.slots,
        }
        return to_json(head | {"version": __version__, "results": results})

    def print(self) -> None:
        b, late = self.threshold, self.metric == "late_share"
        first, second = [], []
        for r in self.results:
            changes = [
                NOTHING
                if r is other
                else percent_change(r.difference(other, self.metric, relative=True))
                for other in self.references
            ]
            first.append(
                [r.policy, str(r.stable).lower(), with_margin(getattr(r, self.metric)), *changes]
            )
            second.append(
                [r.policy, *[with_margin(r.mean_max_delay)] * late, probability(violation(r, b))]
            )
            second[-1] += [
                with_margin(r.mean_delay),
                str(r.delay_percentiles["99"]).replace("None", NOTHING),
            ]
            second[-1] += [with_margin(r.throughput), f"{r.wasted.value:.2f}"]
        if self.pooled is not None and not late:
            kind = "exact" if self.pooled.exact else "simulated"
            first.append([POOLED, kind, with_margin(self.pooled.mean_max_delay)])
            second.append([POOLED, probability(violation(self.pooled, b))])
        versus = [f"vs {other.policy}" for other in self.references]
        print_table(["policy", "stable", "late share" if late else "mean W", *versus], first)
        print_table(
            [
                "policy",
                *["mean W"] * late,
                f"P(W > {b})",
                "mean delay",
                "p99",
                "throughput",
                "wasted",
            ],
            second,
        )
        print(
            "W is the largest head-of-line delay, in slots. ± is a 95% interval; differences are "
            "paired."
        )
        for r in self.results:
            if r.stopped == "backlog-limit":
                print(
                    f"{r.policy} was stopped at the backlog limit, with {r.packets['queued']:,} "
                    "packets queued."
                )

    def save(self, folder: Path) -> None:
        refuse_to_overwrite(folder / name for name in FILES)
        write_atomically(folder / "results.json", self.to_json())
        rows = []
        for result in self.results:
            rows.append({"format": FORMAT} | csv_row(result, self.threshold))
            for other in self.references:
                rows[-1] |= columns(
                    f"{self.metric}_minus_{other.policy}", result.difference(other, self.metric)
                )
        write_atomically(folder / "results.csv", to_csv(rows))
        curves = {result.policy: list(enumerate(result.violation)) for result in self.results}
        if self.pooled is not None:
            curves[POOLED] = list(enumerate(self.pooled.violation))
        rows = [
            {"format": FORMAT, "policy": name, "b": b} | columns("violation", p)
            for name, curve in curves.items()
            for b, p in curve
        ]
        write_atomically(folder / "violation.csv", to_csv(rows))
        # Where delays are long, go on until the best policy's curve has come down.
        last = max(
            30,
            min(
                (sum(p.value > 0.01 for p in r.violation) for r in self.results if r.stable),
                default=0,
            ),
        )
        save_curves(
            folder / "violation",
            {name: curve[:last] for name, curve in curves.items()},
            title=f"{self.scenario.name}, {self.scenario.users} users, "
            f"{self.scenario.servers} servers",
            x_label="delay threshold b (slots)",
            y_label="P(W > b)",
        )


def run_comparison(
    choices: list[Choice], scenario: Scenario, slots: int, seed: int, threshold: int
) -> Comparison:
    with_dwm = any(choice.label == "dwm" or not isinstance(choice, Classical) for choice in choices)
    references = ["hybrid", "dwm"][: 1 + with_dwm]
    everyone = {choice.label: choice for choice in [*choices, *map(choose_policy, references)]}
    results = dict(
        zip(
            everyone,
            run_all([Job(choice, scenario, slots, seed) for choice in everyone.values()]),
            strict=True,
        )
    )
    if results["hybrid"].stopped == "trace-end":
        slots = results["hybrid"].slots
        notice(f"Note: the trace ended after {slots:,} slots.")
    try:
        pooled = pooled_system(scenario, max(29, threshold), slots=slots, seed=seed)
    except ValueError as reason:
        pooled = None
        notice(f"Note: {reason}.")
    listed, compared = (
        [results[choice.label] for choice in choices],
        [results[name] for name in references],
    )
    return Comparison(scenario, slots, seed, threshold, listed, compared, pooled)
