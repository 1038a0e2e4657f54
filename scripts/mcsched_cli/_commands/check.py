import dataclasses
from typing import Annotated

import typer

from mcsched_cli._options import JsonFlag, LoadFlag, ScenarioFlag, SeedFlag, SizeFlag


def check(
    policy: Annotated[str, typer.Argument(help="A name, an agent's folder, or module:Name.")],
    scenario: ScenarioFlag = "bursty",
    n: SizeFlag = None,
    load: LoadFlag = None,
    m: Annotated[
        int | None, typer.Option("--m", "--M", help="The MWF constant; by default the servers.")
    ] = None,
    slots: Annotated[float, typer.Option(help="Slots of the run.")] = 5000,
    states: Annotated[float, typer.Option(help="Constructed states with long queues.")] = 2000,
    seed: SeedFlag = 0,
    as_json: JsonFlag = False,
) -> None:
    """Test a policy against the paper's OPF and MWF conditions."""
    import mcsched_baselines
    from mcsched._running.policies import choose_policy
    from mcsched_cli._console import only_json, says_when_compiling
    from mcsched_env import make_scenario
    from mcsched_env._support import to_json

    with says_when_compiling(), only_json(as_json):
        model, choice = make_scenario(scenario, n, load=load), choose_policy(policy)
        report = mcsched_baselines.check(
            choice.make(model), model, m=m, slots=slots, states=states, seed=seed
        )
    report = dataclasses.replace(report, policy=choice.label)
    print(to_json(report.to_dict()).rstrip() if as_json else report)
