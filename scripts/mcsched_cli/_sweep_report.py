"""The table and the figures of a finished sweep."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mcsched_cli._console import notice
from mcsched_cli._figures import save_curves
from mcsched_cli._formats import csv_row, violation
from mcsched_cli._grid import FORMAT, Cell
from mcsched_env import Estimate, Result, __version__
from mcsched_env._checks import format_version
from mcsched_env._files import (
    check_writable,
    read_document,
    refuse_to_overwrite,
    to_csv,
    to_json,
    write_atomically,
)
from mcsched_env._scenario.scenario import fingerprint
from mcsched_env.theory import load

_RECORD = "sweep.json"


def claim_folder(folder: Path, settings: dict[str, Any], cells: Sequence[Cell]) -> None:
    """Record the sweep. The table and figures of a different one move to `earlier-N`."""
    check_writable(folder)
    contents = set(map(fingerprint, {cell.job.scenario for cell in cells}))
    record = {"format": FORMAT, "version": __version__, "settings": settings}
    record["contents"] = sorted(contents | {cell.job.choice.identity for cell in cells})
    if not (folder / _RECORD).exists():
        refuse_to_overwrite(_outputs(folder))
    else:
        earlier = read_document(folder / _RECORD)
        format_version(folder / _RECORD, earlier.get("format"), FORMAT)
        if earlier | {"version": __version__} != record and _outputs(folder):
            kept = next(
                path for k in itertools.count(1) if not (path := folder / f"earlier-{k}").exists()
            )
            kept.mkdir()
            for path in [*_outputs(folder), folder / _RECORD]:
                path.rename(kept / path.name)
            notice(f"The settings have changed; the earlier table and figures are now in {kept}.")
    write_atomically(folder / _RECORD, to_json(record))


def _outputs(folder: Path) -> list[Path]:
    return [
        path for name in ("sweep.csv", "figures", "claims.md") if (path := folder / name).exists()
    ]


def save_table(
    folder: Path, cells: Sequence[Cell], outcomes: Sequence[Result | str], b: int
) -> None:
    """One row for each cell. One that failed has an `error`, and no figures."""
    rows = []
    for cell, outcome in zip(cells, outcomes, strict=True):
        job = cell.job
        row = {
            "format": FORMAT,
            "scenario": cell.scenario,
            "users": job.scenario.users,
            "servers": job.scenario.servers,
        }
        row |= {"load": round(load(job.scenario), 6), "policy": job.choice.label, "seed": job.seed}
        rows.append(
            row
            | (
                {"error": outcome}
                if isinstance(outcome, str)
                else csv_row(outcome, b) | {"error": ""}
            )
        )
    write_atomically(folder / "sweep.csv", to_csv(rows))


def save_figures(
    folder: Path, cells: Sequence[Cell], outcomes: Sequence[Result | str], b: int
) -> None:
    """Against the size or the load, whichever varies more; with neither, P(W > b) against b."""
    sizes, loads = {cell.job.scenario.users for cell in cells}, {cell.load for cell in cells}
    by_load = len(loads) > 1 and len(loads) >= len(sizes)
    names = list(dict.fromkeys(cell.scenario for cell in cells))
    # figure -> policy -> x -> the results of all seeds
    figures: dict[tuple[str, str], dict[str, dict[Any, list[Result]]]] = defaultdict(
        lambda: defaultdict(lambda: defaultdict(list))
    )
    for cell, outcome in zip(cells, outcomes, strict=True):
        if isinstance(outcome, Result):
            users = cell.job.scenario.users
            fixed = (
                f", n = {users}"
                if by_load
                else ""
                if cell.load is None
                else f", load {cell.load:g}"
            )
            figures[cell.scenario, fixed][outcome.policy][cell.load if by_load else users].append(
                outcome
            )
    for (name, fixed), policies in figures.items():
        stem = re.sub(r"[^\w.]+", "-", f"{names.index(name) + 1} {Path(name).stem}{fixed}")
        first = next(iter(next(iter(policies.values())).values()))[0]
        drawn = {"mean_max_delay": "mean W (slots)", "violation": f"P(W > {b})"}
        drawn |= {"late_share": "share of late packets"} if any(first.batches["late"]) else {}
        for metric, y_label in drawn.items():
            x_label = "load" if by_load else "users"
            curves = {
                policy: [(x, _across_seeds(runs, metric, b)) for x, runs in sorted(points.items())]
                for policy, points in policies.items()
            }
            if metric == "violation" and all(len(points) == 1 for points in policies.values()):
                x_label, y_label = "delay threshold b (slots)", "P(W > b)"
                curves = {
                    policy: [
                        (level, _across_seeds(runs, metric, level))
                        for runs in points.values()
                        for level in range(30)
                    ]
                    for policy, points in policies.items()
                }
            save_curves(
                folder / "figures" / f"{stem}-{metric}",
                curves,
                title=name + fixed,
                x_label=x_label,
                y_label=y_label,
                formats=("png", "pdf"),
            )


def _across_seeds(results: Sequence[Result], metric: str, b: int) -> Estimate:
    """The mean of independent estimates: the arms of their intervals add in squares."""
    estimates = [violation(r, b) if metric == "violation" else getattr(r, metric) for r in results]
    count, value = len(estimates), sum(e.value for e in estimates) / len(estimates)
    below, above = (
        math.hypot(*(e.value - e.low for e in estimates)),
        math.hypot(*(e.high - e.value for e in estimates)),
    )
    return Estimate(value, value - below / count, value + above / count)
