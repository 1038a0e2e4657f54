"""The statistics of a scenario's links, for a scenario in any form."""

from mcsched_env._scenario import link_statistics as _found
from mcsched_env._scenario.link_statistics import LinkStatistics
from mcsched_env._scenario.make import ScenarioSource, make_scenario


def link_statistics(scenario: ScenarioSource) -> LinkStatistics:
    """All that `learned-v2` is told of the links in advance. Any agent may use it."""
    service, capacity, persistence, success = _found.link_statistics(make_scenario(scenario))
    return LinkStatistics(service.copy(), capacity, persistence.copy(), success.copy())
