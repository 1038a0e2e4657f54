"""Write a scheduler of your own that runs at the speed of the built-in ones.

The kernel is a Numba function `(view, action)`. It sets `action[server] = user`; every server
starts idle. `view` has `users`, `servers`, `queue_length[user]`, `params[k]` and `memory[k]`.
These arrays take `len` and single indices from 0 up, which are checked. Only `action` and
`memory` can be written.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.core.errors import NumbaError

from mcsched_env._compiled_policy import CompiledPolicy
from mcsched_env._core.jit import inline
from mcsched_env._core.state import NO_PACKET, age, packet_key, rate
from mcsched_env._core.view import as_state
from mcsched_env._scenario.make import ScenarioSource

__all__ = ["compiled_policy", "link_rate", "packet_delay"]


def compiled_policy(function: Callable[[Any, Any], None]) -> Callable[..., CompiledPolicy]:
    """Turn a kernel into a factory `(scenario, params=(), memory=())` of policies."""
    kernel = numba.njit(boundscheck=True)(function)

    def make(scenario: ScenarioSource, **options: Any) -> CompiledPolicy:
        try:
            return CompiledPolicy(kernel, scenario, **options)
        except NumbaError as error:
            raise ValueError(f"Numba cannot compile {function.__name__}: {error}") from None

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
