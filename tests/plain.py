"""The model and the greedy policies in plain Python, written from their definitions."""

import math

import numpy as np


class Downlink:
    """Queues of (arrival slot, position), on a given sample path."""

    def __init__(self, model, arrivals, links):
        self.model, self.arrivals, self.links = model, arrivals, links
        self.queues = [[] for _ in range(model.users)]
        self.slot = 0
        self.info = self._arrive(np.zeros((3, model.users), int), 0)

    def _arrive(self, counts, wasted):
        served, dropped, late = counts
        model = self.model
        for user, queue in enumerate(self.queues):
            for position in range(self.arrivals[self.slot][user]):
                if model.buffer is None or len(queue) < model.by_user("buffer", model.users)[user]:
                    queue.append((self.slot, position))
                else:
                    dropped[user] += 1
                    late[user] += model.deadline is not None
        oldest = max((self.slot - queue[0][0] for queue in self.queues if queue), default=0)
        counted = {
            "served": served,
            "arrived": self.arrivals[self.slot],
            "dropped": dropped,
            "late": late,
        }
        return counted | {"wasted": wasted, "max_delay": oldest}

    def step(self, action):
        model, counts, wasted = self.model, np.zeros((3, self.model.users), int), 0
        for server, user in enumerate(action):
            if user < model.users:
                count = min(self.links[self.slot][user][server], len(self.queues[user]))
                del self.queues[user][:count]
                counts[0, user] += count
                wasted += count == 0
        self.slot += 1
        for user, deadline in enumerate([] if model.deadline is None else model.deadlines):
            queue = self.queues[user]
            counts[2, user] = sum(self.slot - arrival == deadline + 1 for arrival, _ in queue)
            if model.drop_expired:
                counts[1, user] = counts[2, user]
                del queue[: counts[1, user]]
        self.info = self._arrive(counts, wasted)

    def observation(self):
        depth = self.model.depth
        delays = [[self.slot - arrival for arrival, _ in queue[:depth]] for queue in self.queues]
        return {
            "hol_delay": np.array([row[0] if row else 0 for row in delays]),
            "queue_length": np.array([len(queue) for queue in self.queues]),
            "connectivity": self.links[self.slot],
            "packet_delay": np.array([row + [-1] * (depth - len(row)) for row in delays]),
            "hol_position": np.array([queue[0][1] if queue else 0 for queue in self.queues]),
        }


def by_server(observation, value, update, action=None, taken=None):
    """Each idle server takes the queue with the largest value(user, rate, length, HOL delay)."""
    rates, lengths = observation["connectivity"], observation["queue_length"]
    users, servers = rates.shape
    action = np.full(servers, users) if action is None else action.copy()
    taken = np.zeros(users, int) if taken is None else taken.copy()
    for server in np.flatnonzero(action == users):
        values = {
            user: value(
                user,
                int(rates[user, server]),
                int(lengths[user] - taken[user]),
                int(observation["packet_delay"][user, taken[user]]),
            )
            for user in range(users)
            if rates[user, server] and taken[user] < lengths[user]
        }
        if values:
            action[server] = user = max(values, key=values.get)
            taken[user] += update * min(rates[user, server], lengths[user] - taken[user])
    return action, taken


def by_delay(user, rate, length, delay):
    return (delay + 1) * rate


def by_length(user, rate, length, delay):
    return length * rate


GREEDY = {
    "d-mws": (by_delay, False),
    "q-mws": (by_length, False),
    "d-ssg": (by_delay, True),
    "q-ssg": (by_length, True),
}


def lte(name, observation, throughput, deadlines, window):
    """The action, and the average throughputs that follow."""

    def urgency(user, delay):
        return -math.log(0.05) * (delay + 1) / (deadlines[user] + 1)

    waiting = [
        urgency(u, d)
        for u, d in enumerate(observation["hol_delay"])
        if observation["queue_length"][u]
    ]
    mean = sum(waiting) / max(len(waiting), 1)

    def value(user, rate, length, delay):
        sends = min(rate, length)
        fair = sends / throughput[user]
        return {
            "max-rate": sends,
            "pf": fair,
            "m-lwdf": urgency(user, delay) * fair,
            "exp-pf": math.exp((urgency(user, delay) - mean) / (1 + math.sqrt(mean))) * fair,
            "edf": (delay - deadlines[user], sends),
        }[name]

    action, taken = by_server(observation, value, update=True)
    return action, throughput + (taken - throughput) / window


def heaviest_pairs(observation, candidates, bonus):
    """Multi-rate DWM among the first `candidates[i]` packets of each queue."""
    rates = observation["connectivity"]
    users, servers = rates.shape
    action, taken = np.full(servers, users), np.zeros(users, int)
    while True:
        offers = []
        for user in range(users):
            sends = np.minimum(rates[user], max(0, candidates[user] - taken[user])) * (
                action == users
            )
            delays = observation["packet_delay"][user, taken[user] : taken[user] + sends.max()]
            offers.append(
                (np.maximum(delays + 1 + bonus[user], 1 / 256).sum(), -user, sends.argmax())
            )
        weight, user, server = max(offers)
        if weight == 0:
            return action, taken
        action[server] = -user
        taken[-user] = min(taken[-user] + rates[-user, server], observation["queue_length"][-user])
