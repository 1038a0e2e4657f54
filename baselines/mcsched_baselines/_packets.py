"""The packets of an observation, in plain Python."""

from typing import NamedTuple

import numpy as np

from mcsched_env._harness import Observation
from mcsched_env._support import Array


class Packet(NamedTuple):
    """Packets sort in the paper's order ŵ, oldest first."""

    minus_delay: int
    position: int  # in its queue's arrivals of that slot
    user: int


def packets_of(observation: Observation) -> list[Packet]:
    """All the packets shown, oldest first."""
    packets = []
    for user, delays in enumerate(np.asarray(observation["packet_delay"]).tolist()):
        position = int(observation["hol_position"][user])
        for place, delay in enumerate(delays[: observation["queue_length"][user]]):
            if place > 0:
                position = position + 1 if delay == delays[place - 1] else 0
            packets.append(Packet(-delay, position, user))
    return sorted(packets)


def service(observation: Observation, action: Array) -> tuple[Array, Array]:
    """The packets that each queue would lose, and which servers would send any."""
    lengths, rates = observation["queue_length"], observation["connectivity"]
    served, sends = np.zeros(len(lengths), np.int32), np.zeros(len(action), bool)
    for server, user in enumerate(action.tolist()):
        if user < len(lengths):
            count = min(rates[user, server], lengths[user] - served[user])
            served[user] += count
            sends[server] = count > 0
    return served, sends


def part(observation: Observation, first: Array, lengths: Array) -> dict[str, Array]:
    """The observation in which queue i holds `lengths[i]` of its packets, from `first[i]` on.

    Packets deeper than the observation shows count as the last one shown.
    """
    delays = np.asarray(observation["packet_delay"])
    place = np.arange(delays.shape[1])
    kept = np.take_along_axis(delays, np.minimum(first[:, None] + place, place[-1]), axis=1)
    kept = np.where(place < lengths[:, None], kept, -1)
    position = ((delays == kept[:, :1]) & (place < first[:, None])).sum(axis=1)
    position += observation["hol_position"] * (delays[:, 0] == kept[:, 0])
    fields = {
        "hol_delay": np.maximum(kept[:, 0], 0),
        "queue_length": lengths,
        "connectivity": observation["connectivity"],
        "packet_delay": kept,
        "hol_position": position * (lengths > 0),
    }
    return {key: np.array(values, np.int32) for key, values in fields.items()}
