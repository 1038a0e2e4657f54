"""Links whose law changes with the slot: fading about a trace, and periodic chains."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from helpers import scenario
from mcsched_baselines import make_policy
from mcsched_env import MultiChannelEnv, MultiChannelVectorEnv, evaluate, make_scenario
from mcsched_env._scenario import service
from mcsched_env._scenario.region import surely_overloaded
from mcsched_env._scenario.scenario import fingerprint
from mcsched_env.plain import sample_path
from mcsched_env.theory import load, rate_function_bound

LIGHT = {"kind": "bernoulli", "p": 0.3}
SWAP = {"kind": "markov", "rates": [1, 0], "transition": [[0, 1], [1, 0]]}


def faded(data, **options):
    return {"kind": "rayleigh-trace", "data": data, **options}


def test_each_row_fades_as_a_rayleigh_channel_with_its_mean_does():
    rows, options = [[3, 12], [15, -2], [0, 7]], {"correlation": [0.8, 0.3], "max_rate": 5}
    links = sample_path(scenario(2, 3, channel=faded(rows, hold=4, start=2, **options)), 60)[1]
    for row, snr_db in enumerate(rows):
        steady = scenario(2, 3, channel={"kind": "rayleigh", "snr_db": snr_db, **options})
        slots = (np.arange(60) + 2) // 4 % 3 == row
        assert np.array_equal(links[slots], sample_path(steady, 60)[1][slots])


def test_means_by_server():
    model = scenario(2, 2, channel=faded([[[0, 20], [5, -100]], [[10, 3], [5, -100]]]))
    means = sample_path(model, 40_000)[1].mean(axis=0)
    assert model.mean_link_rates == pytest.approx(means, abs=0.03)


def test_random_starts_in_both_environments_and_an_end():
    rows = np.where(np.eye(4), 100, -100)  # the user with a link names the row
    model = scenario(4, 2, LIGHT, faded(rows, start="random", hold=3))
    starts = MultiChannelVectorEnv(200, model).reset(seed=0)[0]["connectivity"][:, :, 0]
    assert (starts.sum(axis=1) == 4).all() and np.bincount(starts.argmax(axis=1)).min() > 25
    env = MultiChannelEnv(model)
    assert len({env.reset(seed=k)[0]["connectivity"][:, 0].argmax() for k in range(30)}) == 4
    ending = scenario(4, 2, LIGHT, faded(rows, hold=3, end="truncate"))
    assert evaluate(make_policy("hybrid", ending), ending, 1000).slots == 12
    assert make_scenario(ending.to_dict()) == ending


def load_by_linear_program(demand, laws):
    """On one server. `laws` has P(rate) as (condition, user, rate)."""
    users = range(len(demand))
    every = list(itertools.product(range(laws.shape[2]), repeat=len(demand)))
    chance = [laws[:, users, rates].prod(axis=1).mean() for rates in every]
    served = np.hstack([p * np.diag(rates) for p, rates in zip(chance, every, strict=True)])
    shares = np.kron(np.eye(len(every)), np.ones(len(demand)))
    rows = np.block([[-served, demand[:, None]], [shares, np.zeros((len(every), 1))]])
    limits = np.r_[np.zeros(len(demand)), np.ones(len(every))]
    return -1 / linprog(-np.eye(rows.shape[1])[-1], rows, limits).fun


@pytest.mark.parametrize("seed", range(9))
def test_the_load_of_faded_links(seed, monkeypatch):
    random = np.random.default_rng(seed)
    rows, demand = random.uniform(-5, 12, (600, 3)).astype(np.float32), random.uniform(0.2, 1, 3)
    top = 1 + seed % 3
    above = np.exp(-(2.0 ** np.arange(top + 1) - 1) / 10 ** (rows[..., None] / 10.0))
    expected = load_by_linear_program(demand, -np.diff(above, append=0))
    if seed > 5:  # as for a long trace, whose weights come from a sample of its rows
        monkeypatch.setattr(service, "_MOST_ENTRIES", 300 * top)
    model = scenario(3, 1, {"kind": "poisson", "rate": demand}, faded(rows, max_rate=top))
    assert load(model) == pytest.approx(expected, rel=2e-3 if seed > 5 else 1e-5)
    assert load(make_scenario(model, load=0.7)) == pytest.approx(0.7, rel=1e-5)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (faded([[1, np.nan]]), "nan at slot 0, user 1; use decibels"),
        (faded("snr.csv"), "import links --fading"),
        (faded([[1, 2]], correlation=1), "below 1"),
    ],
)
def test_bad_traces_of_snrs(channel, message):
    with pytest.raises(ValueError, match=message):
        scenario(2, 2, channel=channel)


def test_the_rate_function_needs_links_and_arrivals_that_are_independent():
    with pytest.raises(ValueError, match="correlated in time"):
        rate_function_bound(scenario(2, 2, channel=faded([[9, 9], [0, 0]], max_rate=1)), 1)
    moves = [[0, 0.2, 0.8], [1, 0, 0], [1, 0, 0]]
    in_step = {"kind": "markov", "packets": [1, 1, 0], "transition": moves, "initial": [1, 0, 0]}
    with pytest.raises(ValueError, match="periodic"):
        rate_function_bound(scenario(2, 2, in_step), 1)


@pytest.mark.parametrize(("initial", "expected"), [([1, 0], 1.2), ([[1, 0], [0, 1]], 0.6)])
def test_links_that_alternate(initial, expected):
    model = scenario(2, 1, LIGHT, SWAP | {"initial": initial})
    assert load(model) == pytest.approx(expected)
    assert surely_overloaded(model) == (expected > 1)
    assert evaluate(make_policy("dwm", model), model, 20_000).stable == (expected < 1)


@pytest.mark.parametrize("rates", [[1, 0, 1, 0], [2, 0, 1, 1]])
def test_periodic_chains_against_their_laws_in_time(rates):
    """Periods 2, 3 and 1; the second user reaches its cycle through a transient state."""
    moves = np.array(
        [
            [[0, 0.3, 0.7, 0], [0.5, 0, 0, 0.5], [1, 0, 0, 0], [0, 0.9, 0.1, 0]],
            [[0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0], [0, 1, 0, 0]],
            [[0.1, 0.4, 0.1, 0.4]] * 4,
            [[0, 1, 0, 0], [0.8, 0, 0.2, 0], [0, 1, 0, 0], [1, 0, 0, 0]],
        ]
    )
    initial, demand = np.eye(4)[[0, 3, 1, 0]], np.array([0.3, 0.2, 0.1, 0.4])
    late = [initial[:, None] @ np.linalg.matrix_power(moves, t) for t in range(600, 606)]
    laws = np.array(late)[:, :, 0] @ np.eye(3)[rates]
    channel = {"kind": "markov", "rates": rates, "transition": moves, "initial": initial}
    model = scenario(4, 3, {"kind": "poisson", "rate": 3 * demand}, channel)
    assert load(model) == pytest.approx(load_by_linear_program(demand, laws), rel=1e-5)


def test_random_phases_have_no_single_load():
    model = scenario(2, 1, {"kind": "bernoulli", "p": 0.4}, SWAP)
    with pytest.warns(UserWarning, match="random phases"):
        load(model)
    assert not surely_overloaded(model)  # half of the paths have load 0.8


def test_stored_sweeps_keep_their_keys():
    assert fingerprint(make_scenario("multi-rate"))[:16] == "3c389a64053589e2"
    rates = {"kind": "trace", "data": [[1, 2]], "hold": 2}
    assert fingerprint(scenario(2, 2, channel=rates))[:16] == "143d51c82a422d25"
