"""Which choices are of any use to a server."""

import numpy as np

from mcsched_env._support import Array


def useful_choices(rates: Array, lengths: Array, allow_idle: bool = False) -> Array:
    """As (…, servers, users + 1): the queues that a server can serve, then whether it may idle."""
    useful = ((rates > 0) & (lengths[..., None] > 0)).swapaxes(-1, -2)
    return np.concatenate([useful, ~useful.any(axis=-1, keepdims=True) | allow_idle], axis=-1)
