"""What the importers share: completing half a scenario, and writing it with its data."""

import io
import json
import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mcsched_env._data.times import SECOND, spelled
from mcsched_env._importing.bursts import with_bursts
from mcsched_env._importing.summary import USERS, WARNING, Summary, users_line
from mcsched_env._scenario.make import ScenarioSource, make_scenario
from mcsched_env._scenario.named import has_any_size
from mcsched_env._scenario.region import load as load_of
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._scenario.scenario import summary as plain_fields
from mcsched_env._scenario.trace import Trace
from mcsched_env._support import canonical, refuse_to_overwrite, write_atomically

Location = str | os.PathLike[str]
_PLAUSIBLE_LOADS = (0.01, 10)


@dataclass(frozen=True)
class Imported:
    """The scenario file that was written, and lines on what was read, assumed, cut and stored."""

    path: Path
    scenario: Scenario
    notes: list[str]
    load: float = math.nan


def output_path(out: Location) -> Path:
    path = Path(out).expanduser()
    if path.suffix.lower() != ".toml":
        raise ValueError(f"out must be the name of a .toml file, not {str(out)!r}")
    refuse_to_overwrite([path, *(_data_path(path, side) for side in ("arrivals", "channel"))])
    return path


def completed(measured: dict[str, Any], base: ScenarioSource | None) -> tuple[Scenario, Scenario]:
    """With what was not measured added from `base`, or else from `bursty`; and that base."""
    other = make_scenario(base or "bursty", measured["users"] if _resizes(base) else None)
    fields = {key: value for key, value in other if value is not None}
    try:
        return make_scenario(fields | measured), other
    except ValueError as error:
        if _resizes(base) or (other.users, other.servers) == (
            measured["users"],
            measured.get("servers", other.servers),
        ):
            raise
        raise ValueError(
            f"the base scenario has {other.users} users and {other.servers} servers, which do not "
            f"fit the {measured['users']} users measured ({str(error).partition(';')[0]}); "
            "choose a base of that size"
        ) from None


def finish(
    path: Path,
    measured: dict[str, Any],
    summary: Summary,
    base: ScenarioSource | None,
    load: float | None,
) -> Imported:
    """Complete the scenario, set its load, and write it."""
    scenario, other = completed(measured | {"name": path.stem}, base)
    if other.slot_length and "slot_length" not in measured:
        summary.add(f"A slot is {_slot(other)}, as in the base scenario.")
    elif other.slot_length and not math.isclose(other.slot_length, scenario.slot_length or 0):
        summary.warn(
            f"the base scenario has slots of {_slot(other)}, and what is taken from it now plays "
            f"in slots of {_slot(scenario)}; give both the same slot length"
        )
    _check_pairing(base, scenario.users, summary)
    if scenario.report_delay or scenario.backoff:
        summary.add(
            f"The load allows for report_delay = {scenario.report_delay:,} and backoff = "
            f"{scenario.backoff}."
        )
    if "channel" in measured and base is None:
        scenario, reached = with_bursts(scenario, load, summary)
    else:
        if base is None:
            summary.add("Filled in the links, which were not measured: ON with probability 0.75.")
        scenario = _scaled(scenario, load, "arrivals" in measured, summary)
        reached = load_of(scenario)
    if "arrivals" in measured and isinstance(scenario.arrivals, Trace):
        data = scenario.arrivals.data.array
        packets = data.sum(dtype=np.int64)
        summary.add(f"Stored {packets:,} packets in {len(data):,} slots of {_slot(scenario)}.")
    summary.add(f"{scenario.users} users, {scenario.servers} servers, load {reached:.3f}.")
    for line in summary.lines:
        if line.startswith(WARNING):
            warnings.warn(line.removeprefix(WARNING), stacklevel=3)
    write_atomically(path, _as_toml(scenario, path, summary.lines))
    return Imported(path, make_scenario(path), summary.lines, reached)


def _check_pairing(base: ScenarioSource | None, users: int, summary: Summary) -> None:
    """An earlier import names its users in a comment."""
    if not isinstance(base, str | os.PathLike) or not (path := Path(base).expanduser()).is_file():
        return
    comments = path.read_text(encoding="utf-8", errors="replace").splitlines()
    unnamed = users_line([str(user) for user in range(users)])  # as in an array
    theirs = next((line[2:] for line in comments if line.startswith(f"# {USERS}")), unnamed)
    ours = next((_printable(line) for line in summary.lines if line.startswith(USERS)), unnamed)
    if theirs != ours and unnamed not in (theirs, ours):
        summary.warn(
            f"users are paired with the base's in order, and those have other names: "
            f"{theirs.removeprefix(USERS).removesuffix('.')}. If that is not meant, choose the "
            "same users with --where"
        )


def _printable(note: str) -> str:
    return "".join(c if c.isprintable() else " " for c in note)


def _scaled(scenario: Scenario, load: float | None, packets: bool, summary: Summary) -> Scenario:
    before, (low, high) = load_of(scenario), _PLAUSIBLE_LOADS
    if not low <= before <= high and (packets or load is None):
        flags = "--time-unit, --slot-length and --packet-size" if packets else "--value and --base"
        summary.warn(f"the load as measured is {before:.3g}, which is implausible; check {flags}")
    scenario = make_scenario(scenario, load=load)
    if load is not None:
        summary.add(
            f"Scaled the arrivals by a factor of {load / before:.4g}, from load {before:.3g} to "
            f"{load:g}."
        )
    return scenario


def _slot(scenario: Scenario) -> str:
    return spelled((scenario.slot_length or 0) * SECOND)


def _resizes(base: ScenarioSource | None) -> bool:
    return base is None or (isinstance(base, str) and has_any_size(canonical(base)))


def _data_path(path: Path, side: str) -> Path:
    return path.with_name(f"{path.stem}.{side}.npy")


def _as_toml(scenario: Scenario, path: Path, notes: list[str]) -> str:
    """The text of the file. Traces are written beside it on the way."""
    lines = [f"# {_printable(note)}" for note in notes]
    document = plain_fields(scenario)
    tables = {side: document.pop(side) for side in ("arrivals", "channel")}
    lines += [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in document.items()]
    for side, table in tables.items():
        part = getattr(scenario, side)
        if isinstance(part, Trace):
            content = io.BytesIO()
            np.save(content, part.data.array)
            write_atomically(_data_path(path, side), content.getvalue())
            table["data"] = _data_path(path, side).name
        lines += ["", f"[{side}]"]
        lines += [
            f"{key} = {json.dumps(value, ensure_ascii=False)}".replace("], [", "],\n  [")
            for key, value in table.items()
            if key != "data"
        ]
        if "data" in table:
            lines.append(f"data = {json.dumps(table['data'], ensure_ascii=False)}")
    return "\n".join(lines) + "\n"
