"""Actions from outside: which are legal, and which are useful."""

from typing import Any

import numpy as np

from mcsched_env._support import Array, brief


def as_allocation(action: Any, shape: tuple[int, ...], users: int) -> Array:
    values = _numbers(action, shape, "one queue index for each server")
    wrong = ~((values >= 0) & (values <= users) & (values == np.floor(values)))
    _refuse(values, wrong, f"a whole number from 0 to {users} ({users} idles the server)")
    return values.astype(np.int64)


def as_priority(action: Any, shape: tuple[int, ...]) -> Array:
    values = _numbers(action, shape, "one priority for each user")
    _refuse(values, ~(np.abs(values) <= 1), "a number from -1 to 1; clip it first")
    return values.astype(np.float64)


def useful_choices(rates: Array, lengths: Array) -> Array:
    """As (…, servers, users + 1): the queues a server can serve, or else idling."""
    useful = ((rates > 0) & (lengths[..., None] > 0)).swapaxes(-1, -2)
    return np.concatenate([useful, ~useful.any(axis=-1, keepdims=True)], axis=-1)


def _numbers(action: Any, shape: tuple[int, ...], meaning: str) -> Array:
    try:
        values = np.asarray(action)
    except (TypeError, ValueError, RuntimeError):
        values = np.asarray(None)
    if values.dtype.kind not in "iuf":
        raise ValueError(f"action must be an array of numbers, {meaning}, not {brief(action)}")
    if values.shape != shape:
        raise ValueError(f"action has shape {values.shape}; give shape {shape}, {meaning}")
    return values


def _refuse(values: Array, wrong: Array, allowed: str) -> None:
    if wrong.any():
        place = ", ".join(map(str, np.argwhere(wrong)[0]))
        raise ValueError(f"action[{place}] is {values[wrong][0]}, but must be {allowed}")
