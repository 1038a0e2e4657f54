"""The `cma` agent: a bounded bonus on each packet's age, linear in a few features."""

from mcsched_agents._preview import NOTHING_LEFT, oldest_left_by_dwm
from mcsched_agents._statistics import NO_DEADLINE, PER_USER, reach, statistics
from mcsched_env._core.block import Int64s
from mcsched_env._core.jit import inline, policy_kernel
from mcsched_env._core.ranking import allocate_ranked, as_key_shift, ranked_row
from mcsched_env._core.state import State, age

# A bounded bonus vanishes beside the ages of long queues, so under heavy load the agent is DWM.
BOUND = 24.0
# The weights, in order. Each is in slots of age for one unit of its feature.
FEATURES = (
    "weakness",  # 1 / μ, where μ is the user's mean service from all servers
    "handicap",  # log(mean μ / μ)
    "luck",  # the links' present service over μ, less 1
    "handicap × congestion",  # congestion is the age of the oldest packet that DWM would leave
    "drain time",  # packets from this one to the tail, over μ
    "drain time × congestion",
    "backlog",  # the same packets, not over μ
    "lateness",  # how much older a later packet will get than this one is, at μ a slot
    "lateness at a third of μ",
    "decides W",  # older than every packet that DWM would leave
    "oldest",  # as old as W
    "decides W × weakness",
    "youth × handicap",  # youth is how much younger than what DWM would leave
    "youth",
    "batch left",  # 1 / packets of its batch from this one on
    "batch left × near W",
    "age within deadline",
    "last chance",  # it is late unless served now
    "1 / slack",
    "drain time / slack",
)
WITHOUT_DEADLINES = FEATURES.index("age within deadline")


@policy_kernel
def score_packets(s: State, action: Int64s) -> None:
    """`params` are the declared statistics, then the weights."""
    floor = oldest_left_by_dwm(s, action)
    if floor == NOTHING_LEFT:
        return
    for i in range(s.users):
        if s.queue_length[i] > 0:
            _score_queue(s, i, floor)
    allocate_ranked(s, action)


@inline
def _score_queue(s: State, user: int, floor: int) -> None:
    w, at = s.params, PER_USER * s.users
    weakness, handicap, deadline = statistics(s, user)
    length, head, row = s.queue_length[user], s.head[user], ranked_row(s, user)
    congestion = min(floor, 24) / 8.0
    shared = w[at] * 8 * weakness + (w[at + 1] + w[at + 3] * congestion) * handicap
    shared += w[at + 2] * (reach(s, user) * weakness - 1)
    per_packet_behind = (w[at + 4] + w[at + 5] * congestion) * weakness / 2 + w[at + 6] / 8 / s.max_rate
    if_deciding = w[at + 9] + w[at + 11] * 4 * weakness
    per_youth = (w[at + 12] * handicap + w[at + 13]) / 4
    soon = late = 0.0
    batch, previous = 0, -1
    for place in range(min(length, s.depth) - 1, -1, -1):
        key = s.packets[head + place]
        delay = age(s, key)
        soon, late = max(soon, delay) + weakness, max(late, delay) + 3 * weakness
        batch, previous = batch * (delay == previous) + 1, delay
        behind = min(length - place, 32 * s.max_rate)
        bonus = shared + per_packet_behind * behind
        bonus += w[at + 7] * (soon - delay) + w[at + 8] * (late - delay) / 2
        bonus += if_deciding * (delay > floor) + w[at + 10] * (delay == s.max_delay)
        bonus += per_youth * min(max(floor - delay, 0), 12)
        bonus += (w[at + 14] + w[at + 15] * (delay >= floor)) / batch
        if deadline != NO_DEADLINE and delay <= deadline:
            slack = deadline - delay
            bonus += w[at + 16] * delay / 2 + w[at + 17] * 4 * (slack == 0)
            bonus += (w[at + 18] * 4 + w[at + 19] * behind * weakness) / (slack + 1)
        s.scratch[row + place] = key + as_key_shift(min(max(bonus, -BOUND), BOUND))
