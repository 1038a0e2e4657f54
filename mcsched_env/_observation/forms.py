"""The forms of the observation: what each needs of a frame, its space, and how it is made."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from mcsched_env._observation.frame import OBSERVATION_KEYS, frame_shapes
from mcsched_env._observation.per_user import PER_USER_FEATURES
from mcsched_env._scenario.limits import MAX_BATCH, MAX_SLOTS
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Array

_HOL_KEYS = OBSERVATION_KEYS[:3]
# form -> the fields that it is made of
FORMS: dict[str, tuple[str, ...]] = {
    "full": OBSERVATION_KEYS,
    "hol": _HOL_KEYS,
    "flat": OBSERVATION_KEYS,
    "per-user": ("per_user",),
    "full-float": OBSERVATION_KEYS,
    "hol-float": _HOL_KEYS,
}


def keys_of(form: str, late: bool) -> tuple[str, ...]:
    """With `late` reports, a dict also tells what got through in the last slot."""
    return FORMS[form] + ("served",) * (late and form not in ("flat", "per-user"))


def in_form(form: str, fields: Mapping[str, Array], late: bool) -> Any:
    """One observation or a batch. It may share memory with the fields."""
    if form == "flat":
        return flatten(fields)
    if form == "per-user":
        return fields["per_user"]
    if form.endswith("float"):
        return {key: fields[key].astype(np.float32) for key in keys_of(form, late)}
    return {key: fields[key] for key in keys_of(form, late)}


def observation_space(form: str, scenario: Scenario, late: bool | None = None) -> spaces.Space[Any]:
    late = scenario.report_delay > 0 if late is None else late
    shapes = frame_shapes(scenario, FORMS[form])
    if form == "flat":
        return spaces.Box(0, 32, (sum(math.prod(shapes[key]) for key in FORMS[form]),), np.float32)
    if form == "per-user":
        # Two features have no cap: `handicap` stays within ±14, and `above_floor` is an age.
        high = np.where(np.array(PER_USER_FEATURES) == "above_floor", MAX_SLOTS, 16).astype(
            np.float32
        )
        return spaces.Box(np.float32(-16), np.tile(high, (scenario.users, 1)), dtype=np.float32)
    highs = {"connectivity": scenario.max_rate, "hol_position": MAX_BATCH}
    most, dtype = np.iinfo(np.int32).max - 1, np.float32 if form.endswith("float") else np.int32
    return spaces.Dict(
        {
            key: spaces.Box(-(key == "packet_delay"), highs.get(key, most), shapes[key], dtype)
            for key in keys_of(form, late)
        }
    )


def each(function: Callable[..., Any], *observations: Any) -> Any:
    """Apply a function to an array, or key by key to a dict of arrays."""
    if isinstance(observations[0], Mapping):
        return {key: function(*(one[key] for one in observations)) for key in observations[0]}
    return function(*observations)


def flatten(full: Mapping[str, Array]) -> Array:
    """log₂(1 + x) of every entry, in the order of the keys. Padding in `packet_delay` gives 0."""
    batch = full["hol_delay"].shape[:-1]
    parts = [
        full[key].reshape(*batch, -1) + (1 + (key == "packet_delay")) for key in OBSERVATION_KEYS
    ]
    return np.log2(np.concatenate(parts, axis=-1), dtype=np.float32)
