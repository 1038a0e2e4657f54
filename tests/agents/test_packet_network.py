"""`learned-v2`, its distribution of scenarios, and its training."""

import hashlib
from collections import Counter

import numpy as np
import pytest
from hypothesis import given

import mcsched
import mcsched_agents
from helpers import same, states
from mcsched_agents._packet_network import heads
from mcsched_agents._store import read_agent
from mcsched_baselines import make_policy
from mcsched_baselines._packets import service
from mcsched_env import evaluate, make_scenario, random_scenario, theory


@pytest.fixture(scope="module")
def draws():
    return [random_scenario(seed) for seed in range(100)]


def test_the_distribution(draws):
    assert all(2 <= s.users <= 100 and 0.499 < theory.load(s) < 0.951 for s in draws)
    kinds = Counter(kind for s in draws for kind in (s.channel.kind, heads.head_of(s)))
    assert min(kinds[kind] for kind in ("on-off", "markov", "rayleigh", *heads.HEADS)) >= 5
    assert {s.arrivals.kind for s in draws} == {"markov", "poisson", "bernoulli"}
    shapes = [(s.users, s.servers, s.max_rate, s.deadline, s.report_delay) for s in draws]
    assert hashlib.sha256(str(shapes).encode()).hexdigest()[:16] == "631f71b07d9f6428"


def test_it_sees_only_the_observation(draws):
    for model in [*draws[:16], make_scenario("nr-cell")]:
        policy = mcsched_agents.load("learned-v2", model)
        compiled, called = (evaluate(p, model, 150, warmup=0) for p in (policy, policy.__call__))
        assert compiled.batches == called.batches, model.name


@given(states())
def test_with_no_bonus_it_is_dwm_on_on_off_links(state):
    model, seen = state
    silent = heads.as_policy({k: np.zeros(shape) for k, shape in heads.shapes().items()}, model, "")
    ours, dwm = (service(seen, policy(seen))[0] for policy in (silent, make_policy("dwm", model)))
    assert same(ours, dwm)


def test_the_order_of_the_hidden_units_does_not_matter():
    weights, model = read_agent("learned-v2").weights, make_scenario("nr-cell")
    order = [0, *range(heads.HIDDEN - 1, 0, -1)]
    turned = {key: head[:, order] for key, head in weights.items()}
    a, b = (evaluate(heads.as_policy(w, model, ""), model, 300).batches for w in (weights, turned))
    assert a == b


@pytest.mark.parametrize(
    ("name", "rival", "metric", "gain"),
    [
        ("near-far", "dwm", "mean_max_delay", 0.13),
        ("multi-rate", "dwm", "mean_max_delay", 0.25),
        ("deadlines", "exp-pf", "late_share", 0.12),
        ("stale", "dwm", "mean_max_delay", 0.05),
        ("nr-cell", "m-lwdf", "late_share", 0.05),
    ],
)
def test_it_beats_the_best_classical_policy(name, rival, metric, gain):
    ours = evaluate(mcsched_agents.load("learned-v2", name), name, 50_000, 5)
    theirs = evaluate(make_policy(rival, name), name, 50_000, 5)
    assert ours.difference(theirs, metric, relative=True).value < -gain


def test_it_tells_long_deadlines_apart():
    bursts = {"kind": "markov", "packets": [3, 0], "transition": [[0.97, 0.03], [0.002, 0.998]]}
    fields = {"users": 10, "servers": 2, "deadline": [100, 1000], "drop_expired": True}
    fields |= {"arrivals": bursts, "channel": {"kind": "on-off", "q": 0.5}}
    model = make_scenario(fields, load=0.85)
    agent, edf = mcsched_agents.load("learned-v2", model), make_policy("edf", model)
    ours, theirs = (evaluate(policy, model, 50_000).late_share.value for policy in (agent, edf))
    assert ours < 1.05 * theirs


def test_its_capacity_is_measured_with_the_rates_of_each_load():
    found = mcsched.capacity("learned-v2", "near-far", 2, precision=0.1, progress=False)
    assert found.loads["learned-v2"][0].low > 0.85  # and there was no warning of other rates


def test_random_goes_alone_with_es(tmp_path):
    for options in ({"algo": "cma"}, {"algo": "es", "n": 5}):
        with pytest.raises(ValueError, match='"random" goes alone'):
            mcsched_agents.train("random", out=tmp_path, **options)
