"""`MultiChannel-v0`."""

from typing import Any, Never

import gymnasium as gym
import numpy as np

from mcsched_env._gym.scene import Scene, as_text
from mcsched_env._gym.spec import PlainSpec
from mcsched_env._gym.step_kernel import TRUNCATED
from mcsched_env._gym.stepper import Reward, Stepper
from mcsched_env._matching.priority import PRIORITY_SCALE
from mcsched_env._model.copies import path_seed
from mcsched_env._model.state import SLOT_SHIFT
from mcsched_env._observation.frame import new_frame, views
from mcsched_env._scenario.make import ScenarioSource, make_scenario
from mcsched_env._support import Array, choose, refuse_extra_arguments


class MultiChannelEnv(gym.Env[Any, Any]):
    """A downlink with one FIFO queue per user, and servers whose links to the users fade.

    In each slot packets arrive, the state is observed, each server is given to one queue, and
    each queue loses as many of its oldest packets as its servers' links carry.

    Observation (int32 arrays; "hol" keeps the first three, "flat" is one log-scaled vector):
        hol_delay (users): the delay of each head-of-line packet, W_i; 0 for an empty queue.
        queue_length (users): Q_i, after this slot's arrivals.
        connectivity (users × servers): each link's rate, C_ij.
        packet_delay (users × depth): the delays of each queue's first packets, padded with −1.
        hol_position (users): how many packets of the HOL packet's batch have already left.

    Action:
        "allocation": for each server a queue, or `users` to idle.
        "priority": for each queue a number in [−1, 1]. Times `priority_scale`, it is added to
        the ages of the queue's packets, and DWM runs on those. All zeros is DWM.

    Reward:
        "max-delay": minus W, the largest HOL delay of the next observation.
        "violation": −1 where that W exceeds `threshold`.
        "backlog": minus the packets left after service.
        "throughput": the packets served.
        "late": minus the packets that have just missed their deadline.
        Or a function of the next full observation and the info.

    Info: `served`, `arrived`, `dropped` and `late` per user; `wasted`; `max_delay`.

    Queues start empty. An episode never terminates. It is truncated by `gym.make` after 1,000
    slots, and at the end of a trace that does not loop. Arrivals and links depend on the seed
    alone, never on the actions.
    """

    metadata = {"render_modes": ["rgb_array", "ansi"], "render_fps": 4}  # noqa: RUF012
    spec: Any = PlainSpec()

    def __init__(
        self,
        scenario: ScenarioSource = "bursty",
        n: int | None = None,
        *,
        load: float | None = None,
        observation: str = "full",
        action: str = "allocation",
        reward: Reward = "max-delay",
        threshold: int = 2,
        priority_scale: float = PRIORITY_SCALE,
        render_mode: str | None = None,
        **mistakes: Never,
    ) -> None:
        refuse_extra_arguments(MultiChannelEnv, mistakes)
        self.scenario = make_scenario(scenario, n, load=load)
        self.render_mode = render_mode and choose(
            "render_mode", render_mode, self.metadata["render_modes"]
        )
        self._stepper = Stepper(
            self.scenario, observation, action, reward, threshold, priority_scale
        )
        self._frame = new_frame(self.scenario)
        self._served_slot: dict[str, Array] | None = None  # for `render`
        self.observation_space = self._stepper.observation_space()
        self.action_space = self._stepper.action_space()
        self._bind()

    def _bind(self) -> None:
        fields = views(self._frame, self.scenario)
        self._arrays = self._frame.by_user(), fields["connectivity"], fields["packet_delay"]
        # A memoryview gives a Python number several times faster than NumPy does.
        self._numbers = [fields[key].reshape(1).data for key in ("reward", "wasted", "max_delay")]

    def __getstate__(self) -> dict[str, Any]:
        return {key: v for key, v in self.__dict__.items() if key not in ("_arrays", "_numbers")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._bind()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start the first sample path of `seed`, or else the next path of the last seed."""
        if seed is not None:
            path_seed(seed)
            super().reset(seed=int(seed))
            self._stepper.copies.seed(0, seed)
        elif not self._stepper.started:
            self._stepper.copies.seed(0, self.np_random.integers(2**63))
        self._stepper.reset(self._frame)
        self._served_slot = None
        observation, info = self._read()
        return self._stepper.shown(observation), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        stepper = self._stepper
        before = self._read()[0] if self.render_mode else None
        report = stepper.step(action, self._frame)
        self._served_slot = before
        observation, info = self._read()
        if stepper.custom_reward is None:
            reward: float = self._numbers[0][0]
        else:
            reward = float(stepper.custom_reward(observation, info))
        if stepper.observation != "full":
            observation = stepper.shown(observation)
        return observation, reward, False, report >= TRUNCATED, info

    def _read(self) -> tuple[dict[str, Array], dict[str, Any]]:
        # This is most of a step's time. One copy and its rows cost half of seven copies.
        (by_user, links, delays), numbers = self._arrays, self._numbers
        rows = by_user.copy()
        observation = {
            "hol_delay": rows[0],
            "queue_length": rows[1],
            "connectivity": links.copy(),
            "packet_delay": delays.copy(),
            "hol_position": rows[2],
        }
        info = {
            "served": rows[3],
            "arrived": rows[4],
            "dropped": rows[5],
            "late": rows[6],
            "wasted": numbers[1][0],
            "max_delay": numbers[2][0],
        }
        return observation, info

    def action_masks(self) -> Array:
        """Which entries of the allocation are useful, flattened as MaskablePPO expects.

        A server may choose a queue that has packets and an ON link, and may idle only if there
        is no such queue.
        """
        return self._stepper.action_masks()[0]

    def render(self) -> Any:
        """The slot that was last served, with its allocation; after a reset, the first slot."""
        if self.render_mode is None:
            return None
        if not self._stepper.started:
            raise gym.error.ResetNeeded("call env.reset() before env.render()")
        state = self._stepper.copies.state
        if self._served_slot is None:
            idle = np.full(state.servers, state.users)
            scene = Scene(0, state.max_rate, self._read()[0], idle, np.zeros_like(idle))
        else:
            scene = Scene(
                state.slot - 1, state.max_rate, self._served_slot, state.action, state.sent
            )
        if self.render_mode == "ansi":
            return as_text(scene)
        from mcsched_env._gym.picture import as_image  # keeps Pillow out of plain runs

        return as_image(scene)


def packet_delays(env: MultiChannelEnv, depth: int) -> list[list[int]]:
    """The delays of each queue's first `depth` packets, which may be more than are observed."""
    state = env._stepper.copies.state
    keys, lengths = state.packets, np.minimum(state.queue_length[: state.users], depth)
    return [
        (state.slot - (keys[head : head + length] >> SLOT_SHIFT)).tolist()
        for head, length in zip(state.head, lengths, strict=False)
    ]
