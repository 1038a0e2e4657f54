"""Copies of a scenario that one `BatchPolicy` plays together."""

import copy as copying

import numpy as np

from mcsched_env._batch.stepper import Stepper
from mcsched_env._model.copies import Copies
from mcsched_env._observation.forms import each
from mcsched_env._observation.frame import Frames
from mcsched_env._policy.batch import BatchPolicy, Seen
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Array


class Ensemble:
    """It starts as one copy, in slot 0 of the seed's path. `take` makes more, or fewer.

    `fields` are those of the copies' last frame, and `seen` is what the policy gets next.
    """

    def __init__(self, policy: BatchPolicy, scenario: Scenario, seed: int) -> None:
        self.policy, self._scenario = policy, scenario
        self._stepper = Stepper(
            scenario,
            1,
            priority_scale=policy._scale,
            described_as=policy.scenario if policy._form == "per-user" else None,
        )
        self.copies.seed(0, seed)
        self._frames = Frames(scenario, 1, policy._keys)
        frame = self._frames.new()
        self._stepper.reset(frame)
        self.fields = self._frames.fields(frame)
        self.seen = policy._see(self.fields, None)

    @property
    def copies(self) -> Copies:
        return self._stepper.copies

    def __len__(self) -> int:
        return self.copies.count

    def take(self, rows: Array) -> "Ensemble":
        """These copies, as they are now and in this order. A copy may be taken many times."""
        twin = copying.copy(self)
        twin._stepper = self._stepper.take(rows)
        if len(rows) != len(self):
            twin._frames = Frames(self._scenario, len(rows), self.policy._keys)
        twin.fields = {key: values[rows] for key, values in self.fields.items()}
        twin.seen = self.seen.take(rows)
        return twin

    def look_again(self, rows: Array) -> None:
        """After the states of these rows were changed from outside. They forget earlier frames."""
        frame = self._frames.new()
        self._stepper.show(frame)
        self.fields = self._frames.fields(frame)
        fresh, changed = self.policy._see(self.fields, None), np.isin(np.arange(len(self)), rows)

        def merged(new: Array, old: Array) -> Array:
            return np.where(changed.reshape(-1, *[1] * (new.ndim - 1)), new, old)

        self.seen = Seen(
            each(merged, fresh.shown, self.seen.shown), merged(fresh.slots, self.seen.slots)
        )

    def step(self) -> None:
        """Play one slot. Afterwards each state's `action` is the allocation that it served."""
        frame = self._frames.new()
        self._stepper.step(self.policy._act(self.fields, self.seen), frame)
        self.fields = self._frames.fields(frame)
        self.seen = self.policy._see(self.fields, self.seen)
