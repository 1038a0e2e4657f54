"""All that an agent is told about its scenario: mean link rates, and deadlines if any."""

import numpy as np

from mcsched_env import Scenario
from mcsched_env._kit import State, count_bits, inline
from mcsched_env._support import Array

PER_USER = 3
NO_DEADLINE = -1.0


def declared(scenario: Scenario) -> Array:
    """The first `params` of every agent: for each user its weakness, handicap and deadline.

    With μ the packets that all servers together could send the user in a mean slot, weakness is
    1 / μ, and handicap is log(mean μ / μ): 0 where users are alike.
    """
    service = np.maximum(scenario.mean_link_rates.sum(axis=1), 0.25)
    deadlines = (
        np.full(scenario.users, NO_DEADLINE) if scenario.deadlines is None else scenario.deadlines
    )
    return np.column_stack([1 / service, np.log(service.mean() / service), deadlines]).ravel()


@inline
def statistics(s: State, user: int) -> tuple[float, float, float]:
    at = PER_USER * user
    return s.params[at], s.params[at + 1], s.params[at + 2]


@inline
def reach(s: State, user: int) -> int:
    """The packets that all servers together could send the user now."""
    packets = 0
    if s.max_rate > 1:
        for j in range(s.servers):
            packets += s.rates[user * s.servers + j]
    else:
        for w in range(s.words_per_user):
            packets += count_bits(s.links[user * s.words_per_user + w])
    return packets
