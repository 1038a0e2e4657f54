"""Turn a scenario into the tables that the kernels draw from."""

import functools
import math
from typing import Any

import numpy as np

from mcsched_env._model import tables
from mcsched_env._model.tables import UNIFORM_BITS, Model
from mcsched_env._native.lanes import WIDTH
from mcsched_env._scenario.arrivals import BernoulliArrivals, PoissonArrivals, TraceArrivals
from mcsched_env._scenario.chain import Chain
from mcsched_env._scenario.channels import (
    MarkovChannel,
    OnOffChannel,
    RayleighChannel,
    RayleighTraceChannel,
    TraceChannel,
)
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._scenario.trace import Trace
from mcsched_env._support import Array

_ONE = 1 << UNIFORM_BITS


@functools.lru_cache(maxsize=16)
def build_model(scenario: Scenario) -> Model:
    fields = {"arrival_loops": 1, "channel_loops": 1, "hold": 1}
    fields |= _arrival_tables(scenario) | _channel_tables(scenario)
    for name in ("deadline", "buffer"):
        if getattr(scenario, name) is not None:
            fields[name] = scenario.by_user(name, scenario.users)  # type: ignore[assignment]
    return Model(
        drop_expired=scenario.drop_expired,
        report_delay=scenario.report_delay,
        backoff=scenario.backoff,
        **fields,
    )


def _fixed_point(probabilities: Array) -> Array:
    return np.round(np.clip(probabilities, 0, 1) * _ONE).astype(np.int64)


def _chain_cuts(chain: Chain, users: int) -> Array:
    """Cumulative probabilities as (user, state, next state); the extra state is the start."""
    laws = np.concatenate([chain.transitions(users), chain.start(users)[:, None]], axis=1)
    totals = np.cumsum(laws, axis=-1)
    return _fixed_point(totals[..., :-1] / totals[..., -1:])


def _playback(side: str, trace: Trace) -> dict[str, Any]:
    return {
        f"{side}_rows": len(trace.data.array),
        f"{side}_start": tables.RANDOM_START if trace.start == "random" else trace.start,
        f"{side}_loops": trace.end == "loop",
    }


def _arrival_tables(scenario: Scenario) -> dict[str, Any]:
    arrivals, users = scenario.arrivals, scenario.users
    if isinstance(arrivals, TraceArrivals):
        return _playback("arrival", arrivals) | {
            "arrival_kind": tables.TRACE,
            "arrival_trace": arrivals.data.array,
            "max_batch": arrivals.largest(),
        }
    if isinstance(arrivals, PoissonArrivals):
        from scipy.special import pdtr

        rates = arrivals.means(users)
        most = math.ceil(rates.max() + 10 * math.sqrt(rates.max()) + 20)  # the rest is below 2⁻⁶²
        cuts = _fixed_point(pdtr(np.arange(most), rates[:, None]))
        return {"arrival_kind": tables.POISSON, "max_batch": most, "arrival_cuts": cuts}
    chain = arrivals.as_chain() if isinstance(arrivals, BernoulliArrivals) else arrivals
    packets = chain.by_user("packets", users)
    return {
        "arrival_kind": tables.CHAIN,
        "arrival_states": packets.shape[1],
        "shared_chain": chain.shared,
        "max_batch": chain.largest(),
        "arrival_cuts": _chain_cuts(chain, users).transpose(1, 2, 0),
        "batch_size": packets.T,
    }


def _channel_tables(scenario: Scenario) -> dict[str, Any]:
    channel, users = scenario.channel, scenario.users
    if isinstance(channel, TraceChannel | RayleighTraceChannel):
        fields = _playback("channel", channel)
        fields |= {"hold": channel.hold, "channel_columns": channel.rows.shape[2]}
        if isinstance(channel, TraceChannel):
            return fields | {"channel_kind": tables.TRACE, "channel_trace": channel.rows}
        return fields | {
            "channel_kind": tables.RAYLEIGH,
            "correlation": channel.by_user("correlation", users),
            "gain_cuts": np.tile(channel.thresholds(), (users, 1)).view(np.int64),
            "mean_snr": 10 ** (channel.rows.astype(float) / 10),
        }
    if isinstance(channel, RayleighChannel):
        return {
            "channel_kind": tables.RAYLEIGH,
            "correlation": channel.by_user("correlation", users),
            "gain_cuts": channel.gain_cuts(users).view(np.int64),
        }
    if isinstance(channel, OnOffChannel):
        q = channel.means(users)
        return _on_off_tables(scenario, q, q, q)
    return _markov_tables(scenario, channel)


def _markov_tables(scenario: Scenario, channel: MarkovChannel) -> dict[str, Any]:
    users = scenario.users
    rates = channel.by_user("rates", users)
    if rates.shape[1] == 2 and (rates.sum(axis=1) == 1).all():
        user, on = np.arange(users), rates.argmax(axis=1)
        moves = channel.transitions(users)
        chances = moves[user, 1 - on, on], moves[user, on, on], channel.start(users)[user, on]
        return _on_off_tables(scenario, *(chance[:, None] for chance in chances))
    cuts, chain = np.unique(_chain_cuts(channel, users), axis=0, return_inverse=True)
    cuts = np.pad(cuts, ((0, 0), (0, 0), (0, 1)), constant_values=_ONE).reshape(-1, rates.shape[1])
    least_draws = np.arange(0, _ONE, _ONE >> tables.GUIDE_BITS)
    return {
        "channel_kind": tables.CHAIN,
        "link_states": rates.shape[1],
        "link_chain": chain,
        "link_cuts": cuts,
        "link_guide": np.array(
            [row.searchsorted(least_draws, "right").astype(np.uint8) for row in cuts]
        ),
        "link_rate": rates,
    }


def _on_off_tables(
    scenario: Scenario, after_off: Array, after_on: Array, at_start: Array
) -> dict[str, Any]:
    """The binary digits of P(ON), one bit for each link, laid out as `_draw_on_off` reads them."""
    users, servers = scenario.users, scenario.servers
    rows_per_word = max(1, 64 // servers)
    words_per_user = -(-servers // 64)
    groups = -(-users * words_per_user // (WIDTH * rows_per_word))
    user, server = np.indices((users, servers))
    row_word = user * words_per_user + server // 64
    group, part = np.divmod(row_word // WIDTH, rows_per_word)
    place = (group * WIDTH + row_word % WIDTH) * 64 + part * servers + server % 64

    def spread(values: Array) -> Array:
        links = np.zeros(groups * WIDTH * 64, np.int64)
        links[place] = values
        return links

    def packed(bits: Array) -> Array:
        return np.packbits(bits, bitorder="little").view("<i8").reshape(groups, WIDTH)

    chances = [_fixed_point(chance) for chance in (after_off, after_on, at_start)]
    used = int(np.bitwise_or.reduce([np.bitwise_or.reduce(c, axis=None) for c in chances])) | _ONE
    digits = UNIFORM_BITS - ((used & -used).bit_length() - 1)

    def table(chance: Array) -> Array:
        # 1 is 0.111…, the only probability whose digits go on for ever.
        links = spread(chance)
        certain = packed(links == _ONE)
        planes = [packed(links & (_ONE >> d) != 0) | certain for d in range(1, digits + 1)]
        return np.stack([*planes, certain], axis=1)

    off, on, start = map(table, chances)
    return {
        "channel_kind": tables.ON_OFF,
        "digits": digits,
        "rows_per_word": rows_per_word,
        "link_mask": packed(spread(np.ones(1, np.int64)) != 0),
        "on_digits": np.stack([off, on], axis=2),
        "start_digits": np.stack([start, start], axis=2),
    }
