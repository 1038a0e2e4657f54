"""Actions from outside: which are legal."""

from typing import Any

import numpy as np

from mcsched_env._support import Array, brief

_ROUNDING = 1e-5  # a rescaled float32 action can end a few steps past 1


def as_allocation(action: Any, shape: tuple[int, ...], users: int) -> Array:
    values = _numbers(action, shape, "one queue index for each server")
    wrong = ~((values >= 0) & (values <= users) & (values == np.floor(values)))
    _refuse(values, wrong, f"a whole number from 0 to {users} ({users} idles the server)")
    return values.astype(np.int64)


def as_priority(action: Any, shape: tuple[int, ...]) -> Array:
    values = _numbers(action, shape, "one priority for each user")
    _refuse(values, ~(np.abs(values) <= 1 + _ROUNDING), "a number from -1 to 1; clip it first")
    return values.astype(np.float64).clip(-1, 1)


def _numbers(action: Any, shape: tuple[int, ...], meaning: str) -> Array:
    try:
        if hasattr(action, "detach"):  # a torch tensor, on any device and of any precision
            action = action.detach().cpu()
            action = (action.double() if action.is_floating_point() else action).numpy()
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
