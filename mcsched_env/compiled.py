"""Write a scheduler of your own that runs at the speed of the built-in ones.

The kernel is a Numba function `(view, action)`. It sets `action[server] = user`; every server
starts idle. `view` has `users`, `servers`, `queue_length[user]`, `params[k]` and `memory[k]`, and
where reports are late `served[user]`: the packets that got through in the last slot. These arrays
take `len` and single indices from 0 up, which are checked. Only `action` and `memory` can be
written.

Instead of choosing servers itself, a kernel may give packets a bonus on their ages, and leave the
allocation to `match`.
"""

import functools
from collections.abc import Callable
from typing import Any

from mcsched_env._matching.ranking import (
    MAX_BONUS,
    allocate_ranked,
    as_key_shift,
    rank_queue,
    ranked_row,
)
from mcsched_env._model.state import NO_PACKET, State, age, packet_key, rate
from mcsched_env._native.jit import CompileError, checked, helper, inline
from mcsched_env._native.span import ReadOnlyError
from mcsched_env._policy.compiled import CompiledPolicy
from mcsched_env._policy.view import as_state
from mcsched_env._scenario.make import ScenarioSource

__all__ = [
    "compiled_policy",
    "link_rate",
    "match",
    "packet_delay",
    "set_packet_bonus",
    "set_queue_bonus",
]


def compiled_policy(function: Callable[[Any, Any], None]) -> Callable[..., CompiledPolicy]:
    """Turn a kernel into a factory `(scenario, params=(), memory=())` of policies."""
    kernel = checked(function)

    def make(scenario: ScenarioSource, **options: Any) -> CompiledPolicy:
        try:
            return CompiledPolicy(kernel, scenario, **options)
        except CompileError as error:
            raise ValueError(f"Numba cannot compile {function.__name__}: {error}") from None
        except ReadOnlyError:
            raise ValueError(
                f"{function.__name__} may write only to `action` and `view.memory`"
            ) from None

    return functools.update_wrapper(make, function, updated=())


@inline
def link_rate(view: Any, user: int, server: int) -> int:
    """`connectivity[user, server]` of the observation."""
    s = as_state(view)
    if not (0 <= user < s.users and 0 <= server < s.servers):
        raise IndexError("link_rate: no such user or server")
    return rate(s, user, server)


@inline
def packet_delay(view: Any, user: int, place: int) -> int:
    """The delay of a queue's packet, where place 0 is the HOL packet; −1 if there is none."""
    s = as_state(view)
    if not (0 <= user < s.users and place >= 0):
        raise IndexError("packet_delay: no such user or place")
    key = packet_key(s, user, place)
    return -1 if key == NO_PACKET else age(s, key)


@inline
def set_queue_bonus(view: Any, user: int, bonus: float) -> None:
    """For this slot's `match`, count all of a queue's packets as `bonus` slots older.

    A bonus lies within ±1,000, and counts in 256ths of a slot.
    """
    s = as_state(view)
    _check_bonus(s, user, bonus)
    rank_queue(s, user, float(bonus))


@inline
def set_packet_bonus(view: Any, user: int, place: int, bonus: float) -> None:
    """The same for one packet, where place 0 is the HOL packet. It replaces any earlier bonus.

    A queue is first in, first out, so a packet competes only once those ahead of it have had
    their turn. A place that the observation does not show is ignored.
    """
    s = as_state(view)
    _check_bonus(s, user, bonus)
    if place < 0:
        raise IndexError("set_packet_bonus: no such place")
    if place < min(s.queue_length[user], s.depth):
        key = packet_key(s, user, place) + as_key_shift(float(bonus))
        s.scratch[ranked_row(s, user) + place] = key


@inline
def match(view: Any, action: Any) -> None:
    """Fill in all of `action` by DWM, on the ages with their bonuses. With none, it is DWM."""
    s = as_state(view)
    if not s.ranked:
        _clear_bonuses(s)
    allocate_ranked(s, s.action)
    for server in range(s.servers):
        action[server] = s.action[server]


@inline
def _check_bonus(s: State, user: int, bonus: float) -> None:
    if not 0 <= user < s.users:
        raise IndexError("a bonus was set for no such user")
    if not -MAX_BONUS <= bonus <= MAX_BONUS:
        raise ValueError("a bonus must be a number from -1,000 to 1,000; clip it first")
    if not s.ranked:
        _clear_bonuses(s)


@helper
def _clear_bonuses(s: State) -> None:
    for user in range(s.users):
        rank_queue(s, user, 0.0)
    s.ranked = 1
