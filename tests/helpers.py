"""Scenarios, states and runs that several test files use."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

from mcsched_env import MultiChannelEnv, make_scenario

SMALL = st.integers(1, 9)
ROOT = Path(__file__).parent.parent
MCSCHED = [sys.executable, "-m", "mcsched_cli"]
BURSTS = {"kind": "markov", "packets": [5, 0], "transition": [[0.5, 0.5], [0.1, 0.9]]}
THREE_RATES = {
    "kind": "markov",
    "rates": [0, 1, 3],
    "transition": [[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.1, 0.4, 0.5]],
}


def scenario(users=4, servers=4, arrivals=BURSTS, channel=None, **rest):
    channel = channel or {"kind": "on-off", "q": 0.6}
    return make_scenario(
        {"users": users, "servers": servers, "arrivals": arrivals, "channel": channel, **rest}
    )


def trace(data, **options):
    return {"kind": "trace", "data": data, **options}


def same(a, b):
    """Equality of nested dicts, tuples and arrays."""
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, tuple | list):
        return len(a) == len(b) and all(map(same, a, b))
    return np.array_equal(a, b)


def rollout(model, policy, slots, seed=0, **options):
    """Yields (observation, action, the info that follows)."""
    env = MultiChannelEnv(model, **options)
    observation, _ = env.reset(seed=seed)
    for _ in range(slots):
        action = policy(observation)
        following, _, _, _, info = env.step(action)
        yield observation, action, info
        observation = following


@st.composite
def states(draw, users=SMALL, servers=SMALL, max_rate=1, longest=12):
    """A scenario with batches of at most 2, and any observation of its size, rich in ties."""
    users, servers = draw(users), draw(servers)
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    density, spread = (
        draw(st.sampled_from([0.03, 0.15, 0.4, 0.8])),
        draw(st.sampled_from([1, 3, 40])),
    )
    channel = {"kind": "markov", "rates": [0, max_rate], "transition": [[0.5, 0.5]] * 2}
    model = scenario(users, servers, BURSTS | {"packets": [2, 0]}, channel)
    lengths = random.integers(0, draw(st.sampled_from([2, 4, longest])), users)
    delays = -np.sort(-random.integers(0, spread, (users, model.depth)))
    delays[np.arange(model.depth) >= lengths[:, None]] = -1
    observation = {
        "hol_delay": np.maximum(delays[:, 0], 0),
        "queue_length": lengths,
        "connectivity": (random.random((users, servers)) < density)
        * random.integers(1, max_rate + 1, (users, servers)),
        "packet_delay": delays,
        "hol_position": random.integers(0, 3, users) * (lengths > 0),
    }
    return model, {key: values.astype(np.int32) for key, values in observation.items()}


def mcsched(*arguments, cwd, code=0, env=None):
    done = subprocess.run(
        [*MCSCHED, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, env=env
    )
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done
