"""The scenarios that ship with the package. Their sample paths are frozen with `-v0`."""

from typing import Any

_BURSTS = {"kind": "markov", "packets": [5, 0], "transition": [[0.5, 0.5], [0.1, 0.9]]}
_NEAR = [[0.833, 0.167], [0.5, 0.5]]
_FAR = [[0.5, 0.5], [0.167, 0.833]]
_NEAR_FAR = {"kind": "markov", "rates": [1, 0], "transition": [_NEAR, _FAR]}

# Frames of two slots. A full one brings 8 packets to user 0, then 8 to user 1. The states are
# the first and second slots of a full frame, then those of an empty one.
_NEXT_FRAME = [17 / 96, 0, 79 / 96, 0]
_FRAMES = {
    "kind": "markov",
    "shared": True,
    "packets": [[8, 0, 0, 0], [0, 8, 0, 0]],
    "transition": [[0, 1, 0, 0], _NEXT_FRAME, [0, 0, 0, 1], _NEXT_FRAME],
    "initial": _NEXT_FRAME,
}

# name -> (description, fields)
NAMED: dict[str, tuple[str, dict[str, Any]]] = {
    "bursty": (
        "The paper's main experiment: bursts of 5 packets, links ON with probability 0.75",
        {"users": 10, "arrivals": _BURSTS, "channel": {"kind": "on-off", "q": 0.75}},
    ),
    "near-far": (
        "The same arrivals, on Markov links: even users are near, odd users far",
        {"users": 10, "arrivals": _BURSTS, "channel": _NEAR_FAR},
    ),
    "bernoulli": (
        "One packet with probability 0.8, links ON with probability 0.5",
        {
            "users": 10,
            "arrivals": {"kind": "bernoulli", "p": 0.8},
            "channel": {"kind": "on-off", "q": 0.5},
        },
    ),
    "dwm-n-trap": (
        "The paper's counter-example, on which DWM-n diverges",
        {"users": 2, "arrivals": _FRAMES, "channel": {"kind": "on-off", "q": 0.5}},
    ),
    "multi-rate": (
        "Bursts of 16 packets, Rayleigh fading with rates 0 to 6, mean SNR from 15 down to 3 dB",
        {
            "users": 10,
            "arrivals": _BURSTS | {"packets": [16, 0]},
            "channel": {
                "kind": "rayleigh",
                "snr_db": [15, 12, 9, 6, 3],
                "correlation": 0.9,
                "max_rate": 6,
            },
        },
    ),
    "deadlines": (
        "near-far with deadlines of 2, 5 and 10 slots; expired packets are dropped",
        {
            "users": 10,
            "arrivals": _BURSTS,
            "channel": _NEAR_FAR,
            "deadline": [2, 5, 10],
            "drop_expired": True,
        },
    ),
}
