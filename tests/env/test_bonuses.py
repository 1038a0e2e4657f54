"""A user's compiled policy gives bonuses, and gets the matching."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import same, states
from mcsched_baselines import make_policy, reference
from mcsched_baselines._packets import packets_of, service
from mcsched_env import PriorityPolicy, evaluate
from mcsched_env.compiled import compiled_policy, match, set_packet_bonus, set_queue_bonus


@compiled_policy
def with_bonuses(view, action):
    """`params` are triples of a user, a place or -1 for the whole queue, and a bonus."""
    for k in range(0, len(view.params), 3):
        user, place, bonus = int(view.params[k]), int(view.params[k + 1]), view.params[k + 2]
        if place < 0:
            set_queue_bonus(view, user, bonus)
        else:
            set_packet_bonus(view, user, place, bonus)
    match(view, action)


@pytest.mark.parametrize("name", ["near-far", "multi-rate"])
def test_bonuses_on_queues_are_the_priority_action(name):
    def run(policy):
        return evaluate(policy, name, 300, warmup=0).batches

    assert run(with_bonuses(name)) == run(make_policy("dwm", name))
    ours = with_bonuses(name, params=[(1, -1, 2.5), (4, -1, -1)])
    assert run(ours) == run(PriorityPolicy(lambda _: [0, 0.625, 0, 0, -0.25] + [0] * 5, name))


@given(states(), st.integers(0, 99))
def test_bonuses_on_packets_give_the_matching_of_the_adjusted_ages(state, seed):
    model, seen = state
    bonus = -np.sort(-np.random.default_rng(seed).integers(-9, 9, (model.users, model.depth)))
    params = [(*place, value) for place, value in np.ndenumerate(bonus)]
    places, adjusted = np.zeros(model.users, int), []
    for packet in packets_of(seen):
        older = packet.minus_delay - bonus[packet.user, places[packet.user]]
        adjusted.append(packet._replace(minus_delay=older))
        places[packet.user] += 1
    ours, expected = (
        with_bonuses(model, params=params)(seen),
        reference._match(seen, sorted(adjusted)),
    )
    assert same(service(seen, ours)[0], service(seen, expected)[0])


@pytest.mark.parametrize(
    ("params", "message"),
    [((0, 0, np.nan), "clip it"), ((0, -1, 1001), "clip it"), ((10, 0, 1), "no such user")],
)
def test_bad_bonuses(params, message):
    with pytest.raises(ValueError, match=f"with_bonuses in slot 0: .*{message}"):
        evaluate(with_bonuses("bursty", params=params), "bursty", 10)
