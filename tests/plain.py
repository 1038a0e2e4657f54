"""The greedy policies in plain Python, written from their definitions."""

import math

import numpy as np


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
