"""`score`: run policies through a benchmark suite."""

from mcsched._reporting.console import notice
from mcsched._running.jobs import Job, run_all
from mcsched._running.policies import Policies, choose_policies, choose_policy
from mcsched._suite.cases import SUITES, geometric_score
from mcsched._suite.leaderboard import Leaderboard
from mcsched_agents import agent_names
from mcsched_baselines import policy_names
from mcsched_env._support import choose, explained


def score(
    policies: Policies | None = None, suite: str = "v1", *, progress: bool = True
) -> Leaderboard:
    """Run policies, by default all that ship, through a frozen suite. Nothing is written."""
    suite = choose("suite", suite, SUITES)
    cases = SUITES[suite]
    scenarios, jobs = {case: case.scenario() for case in cases}, {}
    choices = choose_policies(
        [*policy_names(), *agent_names()] if policies is None else policies, [*scenarios.values()]
    )
    everyone = {choice.label: choice for choice in [choose_policy("hybrid"), *choices]}
    for label, choice in everyone.items():
        refusals = []
        for case in cases:
            try:
                choice.make(scenarios[case])
                jobs[label, case] = Job(choice, scenarios[case], case.slots, case.seed)
            except ValueError as error:
                refusals.append(f"{label} cannot run on {case.label}: {explained(error)}")
        if len(refusals) == len(cases):
            raise ValueError(refusals[0])
        for refusal in refusals:
            notice(f"Note: {refusal}.")
    found = run_all(jobs, progress)
    results = {label: [found.get((label, case)) for case in cases] for label in everyone}
    scores = {
        label: geometric_score(cases, runs, [found["hybrid", case] for case in cases])
        for label, runs in results.items()
    }
    ranked = sorted(everyone, key=lambda label: -scores[label].value)
    return Leaderboard(
        suite,
        {label: results[label] for label in ranked},
        {label: scores[label] for label in ranked},
    )
