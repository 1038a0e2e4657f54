import dataclasses
import math
from typing import Annotated, Any

import typer

from mcsched_cli._options import JsonFlag, LoadFlag, ScenarioFlag, SeedFlag, SizeFlag, split


def bounds(
    scenario: ScenarioFlag = "bursty",
    n: SizeFlag = None,
    load: LoadFlag = None,
    b: Annotated[
        str, typer.Option("--b", help="Delay thresholds, comma-separated.")
    ] = "0,1,2,3,4,5,10",
    slots: Annotated[
        float, typer.Option(help="Used where the pooled system must be simulated.")
    ] = 1e6,
    seed: SeedFlag = 0,
    as_json: JsonFlag = False,
) -> None:
    """Print the load, and bounds on the delay of any policy."""
    from mcsched_cli._console import introduce, print_table, says_when_compiling
    from mcsched_env import make_scenario, theory
    from mcsched_env._harness import MAX_SLOTS, probability, with_margin
    from mcsched_env._support import NOTHING, to_json, whole

    model = make_scenario(scenario, n, load=load)
    levels = [whole("--b", level, 0, 1000) for level in split("--b", b, int)]
    count, seed = whole("slots", slots, 1, MAX_SLOTS), whole("seed", seed, 0)
    pooled, rates, notes = None, None, []
    try:
        with says_when_compiling():
            pooled = theory.pooled_system(model, max(levels), slots=count, seed=seed)
    except ValueError as reason:
        notes.append(str(reason))
    try:
        rates = [theory.rate_function_bound(model, level) for level in levels]
    except ValueError as reason:
        notes.append(str(reason))
    if as_json:
        document: dict[str, Any] = {
            "format": 1,
            "load": theory.load(model),
            "b": levels,
            "rate_function_bound": rates,
        }
        document["pooled"] = pooled and dataclasses.asdict(
            dataclasses.replace(pooled, violation=[pooled.violation[k] for k in levels])
        )
        print(to_json(document | {"notes": notes}), end="")
        return
    print(introduce(model) + "\n")
    rows = [
        [
            str(level),
            probability(pooled.violation[level]) if pooled else NOTHING,
            f"{rates[k]:.6g}" if rates else NOTHING,
        ]
        for k, level in enumerate(levels)
    ]
    print_table(["b", "P(W > b) is at least", "rate function is at most"], rows)
    if pooled is not None:
        method = "exact" if pooled.exact else "simulated, with 95% intervals"
        mean = pooled.mean_max_delay
        least = "infinite" if math.isinf(mean.value) else f"at least {with_margin(mean)}"
        print(f"The pooled bound is {method}. Mean W is {least}.")
    for note in notes:
        print(f"Note: {note}.")
