"""Late reports: against exact values, and against long runs."""

import numpy as np
import pytest

import plain
from helpers import THREE_RATES, rollout, same, scenario, trace
from mcsched_baselines import check, make_policy
from mcsched_env import MultiChannelEnv, MultiChannelVectorEnv, evaluate, make_scenario
from mcsched_env._scenario.scenario import fingerprint
from mcsched_env.compiled import compiled_policy
from mcsched_env.plain import sample_path
from mcsched_env.theory import load

RANDOM = np.random.default_rng(0)
SLOW = np.cumsum(RANDOM.integers(-1, 2, (3000, 2, 3)), axis=0) % 4
CHANNELS = {
    "on-off": {"kind": "on-off", "q": [[0.9, 0.5, 0.2], [0.3, 0.6, 0.8]]},
    "markov": THREE_RATES,
    "rayleigh": {"kind": "rayleigh", "snr_db": [12, 4], "correlation": [0.95, 0.7]},
    "trace": trace(SLOW, hold=3),
    "rayleigh-trace": {
        "kind": "rayleigh-trace",
        "data": SLOW[:50] * 4.0,
        "correlation": 0.9,
        "hold": 5,
    },
}


@pytest.mark.parametrize("delay", [1, 2, 5])
def test_a_saturated_markov_link(delay):
    moves = np.array([[0.9, 0.1], [0.3, 0.7]])
    channel = {"kind": "markov", "rates": [1, 0], "transition": moves}
    stays = np.linalg.matrix_power(moves, delay)[0, 0]
    model = scenario(1, 1, {"kind": "bernoulli", "p": 1}, channel, report_delay=delay)
    assert load(model) == pytest.approx(1 / (0.75 * stays))
    result = evaluate(make_policy("dwm", model), model, 400_000)
    assert float(result.throughput) == pytest.approx(0.75 * stays, abs=0.005)


@pytest.mark.parametrize(("delay", "backoff"), [(2, 0), (4, 1), (0, 2)])
@pytest.mark.parametrize("kind", CHANNELS)
def test_the_load_is_that_of_the_best_choice_by_report(kind, delay, backoff):
    """Count each report's worth on a long path, and search the edge over the two users' weights."""
    model = scenario(2, 3, {"kind": "poisson", "rate": [0.7, 0.4]}, CHANNELS[kind], buffer=1)
    true = sample_path(model, 18_000 + delay)[1]
    then, true = true[: len(true) - delay], true[delay:]
    shown = np.where(then > 0, np.maximum(then - backoff, 1), 0)
    cell = np.arange(2)[:, None] * 100 + shown + (kind == "on-off") * 10 * np.arange(3)
    through = np.bincount(cell.ravel(), (shown * (true >= shown)).ravel())
    worth = (through / np.maximum(np.bincount(cell.ravel()), 1))[cell]
    found = max(
        (0.7 * w + 0.4 * (1 - w)) / (3 * np.maximum(w * worth[:, 0], (1 - w) * worth[:, 1]).mean())
        for w in np.linspace(0, 1, 101)
    )
    late = make_scenario(dict(model) | {"report_delay": delay, "backoff": backoff})
    assert load(late) == pytest.approx(found, rel=0.025)
    assert load(make_scenario(late, load=0.5)) == pytest.approx(0.5, rel=1e-4)


def test_with_links_that_never_change_nothing_does():
    steady = trace(RANDOM.integers(0, 4, (1, 4, 4)))
    models = [scenario(channel=steady, report_delay=delay) for delay in (0, 3)]
    for name in ("hybrid", "pf", "exp-pf"):
        known, late = (evaluate(make_policy(name, m), m, 3000).batches for m in models)
        assert known.items() <= late.items()


def test_no_delay_is_the_released_scenario():
    fields = make_scenario("near-far").to_dict()
    assert "report_delay" not in fields
    told = make_scenario(fields | {"report_delay": 0, "backoff": 0, "slot_length": "125us"})
    assert (fingerprint(told), told.slot_length) == (fingerprint(make_scenario(fields)), 125e-6)
    assert make_scenario(told.to_dict()) == told


@pytest.mark.parametrize("name", ["pf", "m-lwdf"])
def test_the_lte_averages_count_only_what_got_through(name):
    model = scenario(4, 5, channel=THREE_RATES, report_delay=2)
    throughput, policy, total = np.ones(4), make_policy(name, model, window=20), 0
    for seen, action, info in rollout(model, policy, 300):
        assert same(action, plain.lte(name, seen, throughput, [10] * 4, 20)[0])
        throughput += (info["served"] - throughput) / 20
        total += seen["hol_delay"].max()
    assert sum(evaluate(policy, model, 300, warmup=0).batches["max_delay"]) == total


@compiled_policy
def sticks(view, action):
    """All servers stay with a user for as long as something gets through."""
    if view.served[int(view.memory[0])] == 0:
        view.memory[0] = (view.memory[0] + 1) % view.users
    for server in range(view.servers):
        action[server] = int(view.memory[0])


def test_a_compiled_policy_can_tell_what_got_through():
    model, user = scenario(report_delay=1), 0
    for seen, action, _ in rollout(model, sticks(model, memory=[0]), 100):
        user = (user + (seen["served"][user] == 0)) % 4
        assert same(action, [user] * 4)


def test_copies_with_different_delays():
    models = [scenario(3, 3, channel=THREE_RATES, report_delay=delay) for delay in (0, 2, 9)]
    envs, singles = MultiChannelVectorEnv(3, models), [MultiChannelEnv(model) for model in models]
    envs.reset(seed=0)
    for seed, env in enumerate(singles):
        env.reset(seed=seed)
    for _ in range(200):
        actions = envs.action_space.sample()
        info = envs.step(actions)[4]
        own = [env.step(action)[4] for env, action in zip(singles, actions, strict=True)]
        assert all(same(info[key], np.array([one[key] for one in own])) for key in own[0])


def test_a_failure_is_drawn():
    model = scenario(1, 1, trace([[1]]), trace([[1], [0]]), report_delay=1)
    envs = [MultiChannelEnv(model, render_mode=mode) for mode in ("ansi", "rgb_array")]
    yellow = []
    for env in envs:
        env.reset()
    for _ in range(2):
        infos = [env.step([0])[4] for env in envs]
        yellow.append((envs[1].render() == (255, 210, 31)).all(axis=2).sum())
    assert infos[0]["failed"] == 1
    assert "(1 failed)" in envs[0].render()
    assert yellow[1] > yellow[0]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"report_delay": -1}, "report_delay"),
        ({"report_delay": 1.5}, "whole number"),
        ({"users": 1000, "servers": 1000, "report_delay": 500}, "at most 199 at this size"),
        ({"slot_length": "soon"}, "slot_length.*such as 1ms"),
        ({"slot_length": 0}, "slot_length.*above 0"),
    ],
)
def test_bad_fields(fields, message):
    with pytest.raises(ValueError, match=message):
        scenario(**fields)


def test_the_papers_conditions_are_refused():
    model = scenario(report_delay=1)
    with pytest.raises(ValueError, match="report_delay"):
        check(make_policy("dwm", model), model)
