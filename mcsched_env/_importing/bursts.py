"""Made-up arrivals for measured links."""

import numpy as np

from mcsched_env._importing.summary import Summary
from mcsched_env._scenario.channels import RayleighTraceChannel
from mcsched_env._scenario.make import make_scenario
from mcsched_env._scenario.named import NAMED
from mcsched_env._scenario.region import load as load_of
from mcsched_env._scenario.scaling import at_load
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._scenario.service import independent
from mcsched_env._scenario.trace import Trace
from mcsched_env._support import Array, positive

_DEFAULT_LOAD = 0.8
_NO_SERVICE = 1e-6  # packets a slot
_STRETCH = 50  # slots, in which queues feel its load
_STRETCHES_SEEN, _ROWS_OF_EACH = 400, 10


def with_bursts(scenario: Scenario, load: float | None, summary: Summary) -> tuple[Scenario, float]:
    """The paper's bursts, as large as the links need, and their load.

    A user with no link gets none.
    """
    served = scenario.mean_link_rates.sum(axis=1) > _NO_SERVICE
    if not served.any():
        raise ValueError("no link ever carries a packet; check --value, or raise --rate-scale")

    def bursts_of(size: int) -> Scenario:
        packets = [size, 0] if served.all() else [[size * on, 0] for on in served.tolist()]
        arrivals = NAMED["bursty"][1]["arrivals"] | {"packets": packets}
        return make_scenario(dict(scenario) | {"arrivals": arrivals})

    trial = bursts_of(5)
    load = _load(trial, None if load is None else positive("load", load), summary)
    burst = max(1, round(5 * load / load_of(trial)))
    summary.add(
        f"Filled in the arrivals, which were not measured: bursts of {burst} packets a slot."
    )
    if not served.all():
        summary.warn(
            f"the links of user {', '.join(map(str, np.flatnonzero(~served)))} (from 0) never "
            "carry a packet, so no packets arrive there; --rate-scale raises the rates"
        )
    # On a long trace, each load takes seconds to find.
    is_long = isinstance(scenario.channel, Trace) and scenario.channel.data.array.size > 10**6
    return at_load(bursts_of(burst), load, load_of(trial) * burst / 5 if is_long else None), load


def _load(scenario: Scenario, given: float | None, summary: Summary) -> float:
    """A load is a mean over the whole trace, and a bad stretch may be overloaded for minutes."""
    channel = scenario.channel
    if not isinstance(channel, RayleighTraceChannel):
        return given or _DEFAULT_LOAD
    rows = min(-(-_STRETCH // channel.hold), len(channel.rows))
    relative = _stretch_loads(scenario, channel, rows) / load_of(scenario)
    bad = max(1.0, float(np.quantile(relative, 0.95, method="higher")))
    load = given or max(0.05, round(_DEFAULT_LOAD / bad, 2))
    if given is None and load < _DEFAULT_LOAD:
        summary.add(
            f"Chose the load {load:g}, at which the worst twentieth of the log begins at about "
            f"{load * bad:.1f}; --load sets another."
        )
    if (overloaded := (load * relative > 1).mean()) > 0:
        (summary.warn if overloaded > 0.05 else summary.add)(
            f"At load {load:g}, about {overloaded:.1%} of the log is overloaded for "
            f"{rows * channel.hold:,} slots or more, and the longest delays arise there; lower "
            f"--load{' or --hold' * (channel.hold > 1)} to shorten them."
        )
    return load


def _stretch_loads(scenario: Scenario, channel: RayleighTraceChannel, rows: int) -> Array:
    """Of some stretches of so many rows, each as if it lasted for ever. Outages aside."""
    step, starts, loads = -(-rows // _ROWS_OF_EACH), len(channel.rows) - rows + 1, []
    work = channel.rows[0].size * channel.largest() * (rows // step)
    count = min(starts, max(20, min(_STRETCHES_SEEN, 10**7 // work)))
    for start in np.linspace(0, starts - 1, count).astype(int):
        law = channel.law_at(channel.rows[start : start + rows : step].astype(float)).mean(axis=0)
        capacity = (law @ np.arange(law.shape[-1])).mean(axis=1) * scenario.servers
        weights = (capacity > _NO_SERVICE) / np.maximum(capacity, _NO_SERVICE)
        alone = weights * scenario.arrival_rates
        served = weights @ independent(law, scenario.servers).serve(weights)
        loads.append(max(alone.max(), alone.sum() / max(served, _NO_SERVICE)))
    return np.array(loads)
