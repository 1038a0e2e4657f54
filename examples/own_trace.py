"""Turn a packet log into a scenario, and compare policies on it. The log here is made up.

python examples/own_trace.py
"""

import tempfile
from pathlib import Path

import numpy as np

from mcsched_baselines import make_policy
from mcsched_env import evaluate
from mcsched_env.importers import import_packets

random = np.random.default_rng(0)
rows = [
    f"{start + 0.0004 * k:.4f},phone-{user}"
    for user in range(6)
    for start in np.cumsum(random.exponential(0.09, 600))
    for k in range(random.integers(2, 10))
]

with tempfile.TemporaryDirectory() as folder:
    log = Path(folder) / "log.csv"
    log.write_text("\n".join(["time,user", *rows]))
    imported = import_packets(log, Path(folder) / "phones.toml", slot_length="10ms")

print("\n".join(imported.notes))
for name in ("hybrid", "q-ssg", "d-mws"):
    delay = evaluate(
        make_policy(name, imported.scenario), imported.scenario, 200_000
    ).mean_max_delay
    print(f"mean W of {name}: {delay.value:.2f} ({delay.low:.2f} to {delay.high:.2f})")
