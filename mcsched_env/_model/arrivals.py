"""Draw one slot's arrivals into `State.arrived`."""

from mcsched_env._model.draws import uniform, uniforms
from mcsched_env._model.state import State
from mcsched_env._model.tables import CHAIN, POISSON, Model
from mcsched_env._native.jit import inline
from mcsched_env._native.lanes import WIDTH, load, ramp, repeat, store, where
from mcsched_env._native.on_demand import on_demand


@inline
def draw_arrivals(m: Model, s: State) -> None:
    if m.arrival_kind == CHAIN:
        _step_chains(m, s)
    elif m.arrival_kind == POISSON:
        _draw_poisson(m, s)
    else:
        _read_trace(m, s)


@inline
def _step_chains(m: Model, s: State) -> None:
    users, states = s.users, m.arrival_states
    for i in range(0, users, WIDTH):
        if m.shared_chain:
            u = repeat(uniform(s.arrival_stream, s.slot * users))
        else:
            u = uniforms(s.arrival_stream, s.slot * users + i)
        was = load(s.arrival_state, i)
        if states == 2 and s.slot > 0:
            cut = where(was, load(m.arrival_cuts, users + i), load(m.arrival_cuts, i))
            now = (u >= cut) & 1
            batch = where(now, load(m.batch_size, users + i), load(m.batch_size, i))
        else:
            now, batch = repeat(0), load(m.batch_size, i)
            for after in range(states - 1):
                cut = repeat(0)
                for before in range(states + 1):
                    row = (before * (states - 1) + after) * users
                    cut = where(was ^ before, cut, load(m.arrival_cuts, row + i))
                now = where(u >= cut, after + 1, now)
                batch = where(u >= cut, load(m.batch_size, (after + 1) * users + i), batch)
        store(s.arrival_state, i, now)
        store(s.arrived, i, batch & (ramp(i) < users))


@on_demand
def _draw_poisson(m: Model, s: State) -> None:
    for i in range(s.users):
        u = uniform(s.arrival_stream, s.slot * s.users + i)
        low, high = 0, m.max_batch
        while low < high:
            middle = (low + high) >> 1
            if u >= m.arrival_cuts[i * m.max_batch + middle]:
                low = middle + 1
            else:
                high = middle
        s.arrived[i] = low


@on_demand
def _read_trace(m: Model, s: State) -> None:
    row = s.arrival_row + s.slot
    playing = m.arrival_loops or row < m.arrival_rows
    for i in range(s.users):
        s.arrived[i] = m.arrival_trace[row % m.arrival_rows * s.users + i] if playing else 0
