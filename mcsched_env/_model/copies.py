"""The memory of running copies of a scenario: their state, and room for their queues."""

from typing import Any

import numpy as np

from mcsched_env._model import tables
from mcsched_env._model.from_scenario import build_model
from mcsched_env._model.state import State, new_state
from mcsched_env._native.lanes import WIDTH
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Array, whole

_MAX_ROOM = 1 << 29  # packets, so 4 GiB


def path_seed(seed: Any) -> int:
    """The key of the sample paths that a user's seed stands for."""
    state = np.random.SeedSequence(whole("seed", seed, 0)).generate_state(1, np.uint64)
    return int(state.view(np.int64)[0])


class Copies:
    def __init__(self, scenario: Scenario, count: int = 1, **policy_fields: Any) -> None:
        self.scenario = scenario
        self.count = count
        self.model = build_model(scenario)
        self._policy_fields = policy_fields
        self.state = self._new_state(np.zeros(scenario.users, np.int64))

    def _new_state(self, longest: Array) -> State:
        scenario, kind = self.scenario, self.model.channel_kind
        links = scenario.users * scenario.servers
        sizes = 4 * longest + self.model.max_batch + WIDTH + 48
        region = np.concatenate([[0], np.cumsum(sizes)])
        if region[-1] * self.count > _MAX_ROOM:
            raise ValueError(
                "the queues would need more than 4 GiB; use fewer copies, shorter episodes, "
                "a lower load, or a finite buffer"
            )
        return new_state(
            scenario.users,
            scenario.servers,
            scenario.max_rate,
            scenario.depth,
            copies=self.count,
            loses_packets=scenario.deadline is not None or scenario.buffer is not None,
            region=region,
            packets=region[-1] + scenario.depth + 2 * WIDTH,  # observations read past a queue's end
            arrival_state=scenario.users,
            link_bits=len(self.model.link_mask),
            link_state=links if kind == tables.CHAIN else 0,
            fading=2 * links if kind == tables.RAYLEIGH else 0,
            **self._policy_fields,
        )

    def grow(self) -> None:
        """Move to a state in which every queue has room for four times its packets."""
        old = self.state
        users = old.users
        lengths = old.every("queue_length")[:, :users]
        # Room for the typical queue too, or each queue in turn would force a move.
        longest = lengths.max(axis=0)
        had = (np.diff(old.region) - self.model.max_batch - WIDTH - 48) // 4
        new = self._new_state(np.maximum(longest + int(longest.mean()), had))
        for name in State.numba_type.fields.keys() - {"region", "head", "packets", "crowded"}:
            new.every(name)[:] = old.every(name)
        new.every("head")[:] = new.region
        source, target, heads = old.every("packets"), new.every("packets"), old.every("head")
        copy = np.arange(self.count)[:, None]
        for user, (start, count) in enumerate(
            zip(new.region.tolist(), longest.tolist(), strict=False)
        ):
            places = np.minimum(heads[:, user, None] + np.arange(count), source.shape[1] - 1)
            target[:, start : start + count] = source[copy, places]
        self.state = new

    def seed(self, copy: int, seed: Any) -> None:
        """The copy's next episode is the first sample path of this seed."""
        self.state.every("seed")[copy] = path_seed(seed)
        self.state.every("episode")[copy] = 0
