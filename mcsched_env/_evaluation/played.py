"""The part of a scenario's traces that a run plays."""

import numpy as np

from mcsched_env._evaluation import run_kernel
from mcsched_env._evaluation.lengths import traces
from mcsched_env._model.copies import Copies
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._scenario.trace import Trace, TraceData


def played_part(scenario: Scenario, slots: int, seed: int) -> Scenario:
    """The scenario cut to its first `slots`, to find their load; itself if they cover it all."""
    if all(trace.slots <= slots for trace in traces(scenario)):
        return scenario
    copies = Copies(scenario)
    copies.seed(0, seed)
    run_kernel.start_run(copies.model.address, copies.state.address)
    starts = {"arrivals": copies.state.arrival_row, "channel": copies.state.channel_row}
    parts = {}
    for side, start in starts.items():
        part = getattr(scenario, side)
        if isinstance(part, Trace) and part.slots > slots:
            hold, data = part.slots // len(part.data.array), part.data.array
            rows = np.arange(start // hold, (start + slots - 1) // hold + 1) % len(data)
            parts[side] = part.model_copy(update={"data": TraceData(data[rows]), "start": 0})
    return scenario.model_copy(update=parts)
