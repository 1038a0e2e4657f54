"""The load of a scenario in any form."""

from mcsched_env._scenario import region
from mcsched_env._scenario.make import ScenarioSource, make_scenario


def load(scenario: ScenarioSource) -> float:
    """The arrival rates relative to the edge of the throughput region Λ*.

    Below 1 some policy keeps every queue stable; above 1 none does. It is infinite if a user
    has arrivals and no link that is ever ON. A trace counts with its long-run frequencies.
    With late reports, a link counts as what gets through on average at the rate shown.
    """
    return region.load(make_scenario(scenario))
