"""The matching policies as the paper defines them, on networkx, for on-off links.

They are slow, and meant to be read and to check the kernels. Several matchings can serve the
same packets, so it is the packets served that agree with the kernels, not the servers chosen.
"""

from collections.abc import Sequence
from itertools import takewhile

import networkx as nx
import numpy as np

from mcsched_baselines._packets import Packet, packets_of, part, service
from mcsched_env._harness import Observation
from mcsched_env._support import Array

__all__ = ["d_mws_after", "dwm", "dwm_n", "fbs", "hybrid", "perfect_matching"]


def _match(observation: Observation, packets: Sequence[Packet]) -> Array:
    """A maximum-weight matching of packets, given oldest first, to servers.

    Only the order of the weights ŵ matters, so each packet weighs its rank.
    """
    links = observation["connectivity"]
    users, servers = links.shape
    graph = nx.Graph()
    for rank, packet in enumerate(packets):
        for server in np.flatnonzero(links[packet.user]).tolist():
            graph.add_edge(server, servers + rank, weight=len(packets) - rank)
    action = np.full(servers, users)
    for pair in nx.max_weight_matching(graph):
        action[min(pair)] = packets[max(pair) - servers].user
    return action


def dwm(observation: Observation) -> Array:
    """Match the n oldest packets of every queue."""
    return _match(observation, packets_of(observation))


def dwm_n(observation: Observation) -> Array:
    """Match the n oldest packets of the system."""
    return _match(observation, packets_of(observation)[: observation["connectivity"].shape[1]])


def d_mws_after(observation: Observation, first_stage: Array) -> Array:
    """Each server that a first stage left idle takes the largest HOL delay that remains."""
    served, _ = service(observation, first_stage)
    rest = part(observation, served, observation["queue_length"] - served)
    action = first_stage.copy()
    for server in np.flatnonzero(first_stage == len(served)):
        queues = np.flatnonzero(rest["connectivity"][:, server] * rest["queue_length"])
        if len(queues):
            action[server] = queues[rest["hol_delay"][queues].argmax()]
    return action


def hybrid(observation: Observation) -> Array:
    """DWM-n, then D-MWS."""
    return d_mws_after(observation, dwm_n(observation))


def fbs(observation: Observation, h: int, largest_batch: int) -> Array:
    """Serve the HOL frame if all of it can be served."""
    users, servers = observation["connectivity"].shape
    packets = packets_of(observation)[: servers - largest_batch * h]
    frame = [p for p in packets if p.minus_delay - packets[0].minus_delay <= h]
    action = _match(observation, frame)
    return action if (action < users).sum() == len(frame) else np.full(servers, users)


def perfect_matching(observation: Observation, analysis: bool = False) -> Array:
    """Serve every HOL packet, or for `analysis` the oldest, if a perfect matching exists."""
    users, servers = observation["connectivity"].shape
    heads = sorted({p.user: p for p in reversed(packets_of(observation))}.values())
    empty = [Packet(1, 0, user) for user in range(users) if observation["queue_length"][user] == 0]
    action = _match(observation, heads + empty)
    if (action < users).sum() < min(users, servers):
        heads = []
    if analysis:
        heads = list(takewhile(lambda p: p[:2] == heads[0][:2] and p.user in action, heads))
    return np.where(np.isin(action, [p.user for p in heads]), action, users)
