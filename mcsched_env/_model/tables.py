"""The tables that sample paths are drawn from. All copies of a scenario share one `Model`."""

from mcsched_env._native.block import Block, Bytes, Fixed, Floats, Int32s, Int64s, opener

CHAIN, POISSON, TRACE, ON_OFF, RAYLEIGH = range(5)
UNIFORM_BITS = 62  # probabilities are exact to 2⁻⁶²
GUIDE_BITS = 8
RANDOM_START = -1


class Model(Block):
    arrival_kind: Fixed
    arrival_states: Fixed
    shared_chain: Fixed
    max_batch: Fixed
    # CHAIN: cumulative probabilities by (state, next state, user); the last state is the start.
    # POISSON: cumulative probabilities by (user, count).
    arrival_cuts: Int64s
    batch_size: Int64s  # (state, user)
    arrival_rows: Fixed
    arrival_start: Fixed
    arrival_trace: Int32s

    channel_kind: Fixed
    # ON_OFF: binary digits of P(ON), as (group, digit, was OFF or ON, 8 words).
    digits: Fixed
    rows_per_word: Fixed
    link_mask: Int64s
    on_digits: Int64s
    start_digits: Int64s
    # CHAIN: cumulative probabilities by (chain, state, next state), and rates by (user, state).
    link_states: Fixed
    link_chain: Int64s  # by user
    link_cuts: Int64s
    link_guide: Bytes  # by (chain, state, a draw's first GUIDE_BITS): the least next state
    link_rate: Int64s
    # RAYLEIGH: the power gain |h|² that each rate needs, by (user, rate − 1).
    correlation: Floats
    gain_cuts: Int64s  # the floats' bits
    mean_snr: Floats  # if not empty, a factor on |h|², laid out and played as `channel_trace` is
    # TRACE: rates by (row, user, column), where one column serves all servers.
    channel_rows: Fixed
    channel_start: Fixed
    channel_columns: Fixed
    hold: Fixed
    channel_trace: Bytes

    arrival_loops: Fixed
    channel_loops: Fixed
    report_delay: Fixed
    backoff: Fixed
    drop_expired: Fixed
    deadline: Int64s  # empty where there are none
    buffer: Int64s


open_model = opener(Model)
