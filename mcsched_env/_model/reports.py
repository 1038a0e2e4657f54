"""What a scheduler is shown of the links: an earlier slot's rates, lowered by the back-off."""

from mcsched_env._model.channels import draw_channels
from mcsched_env._model.state import State
from mcsched_env._model.tables import Model
from mcsched_env._native.jit import inline
from mcsched_env._native.lanes import WIDTH, load, minimum, store, where
from mcsched_env._native.on_demand import on_demand


def ring_sizes(users: int, servers: int, max_rate: int, delay: int) -> dict[str, int]:
    rows, words = (delay + 1) * (delay > 0), users * -(-servers // 64)
    return {
        "past_links": rows * -(-words // WIDTH) * WIDTH,
        "past_rates": rows * -(-users * servers // WIDTH) * WIDTH * (max_rate > 1),
    }


@inline
def draw_reports(m: Model, s: State) -> None:
    """Draw this slot's links, and leave in `links` and `rates` what is shown."""
    draw_channels(m, s)
    if m.report_delay | m.backoff:
        _report(m, s)


@inline
def _row(count: int) -> int:
    return (count + WIDTH - 1) & -WIDTH


@on_demand
def _report(m: Model, s: State) -> None:
    words, rates = _row(s.users * s.words_per_user), _row(s.users * s.servers) * (s.max_rate > 1)
    if m.report_delay > 0:
        now = s.true_row = s.slot % (m.report_delay + 1)
        then = max(s.slot - m.report_delay, 0) % (m.report_delay + 1)
        for k in range(0, words, WIDTH):
            store(s.past_links, now * words + k, load(s.links, k))
            store(s.links, k, load(s.past_links, then * words + k))
        for k in range(0, rates, WIDTH):
            store(s.past_rates, now * rates + k, load(s.rates, k))
            store(s.rates, k, load(s.past_rates, then * rates + k))
    for k in range(0, rates, WIDTH):
        rate = load(s.rates, k)
        store(s.rates, k, where(rate > m.backoff, rate - m.backoff, minimum(rate, 1)))


@inline
def true_rate(s: State, user: int, server: int) -> int:
    """Where reports are late."""
    if s.max_rate > 1:
        return s.past_rates[s.true_row * _row(s.users * s.servers) + user * s.servers + server]
    row = s.true_row * _row(s.users * s.words_per_user)
    return (s.past_links[row + user * s.words_per_user + (server >> 6)] >> (server & 63)) & 1
