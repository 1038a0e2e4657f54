"""What a link's measurements may be, and what each means."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mcsched_env._importing import usual
from mcsched_env._importing.usual import Tiers
from mcsched_env._scenario.limits import MAX_DB
from mcsched_env._support import Array

Refuse = Callable[[Array, str], None]  # raises for the first value that is wrong

# Bits a symbol for CQI 0 to 15, from 3GPP TS 38.214: modulation order × code rate.
_TO_64_QAM = np.repeat([0, 2, 4, 6], [1, 6, 3, 6]) * np.array(  # table 5.2.2.1-2, as in LTE
    [0, 78, 120, 193, 308, 449, 602, 378, 490, 616, 466, 567, 666, 772, 873, 948]
)
_TO_256_QAM = np.repeat([0, 2, 4, 6, 8], [1, 3, 3, 5, 4]) * np.array(  # table 5.2.2.1-3
    [0, 78, 193, 449, 378, 490, 616, 466, 567, 666, 772, 873, 711, 797, 885, 948]
)
_UNAVAILABLE = 2**31 - 1  # what Android reports for no value
_NO_CQI = (-1, 255, 65535)
_BITS_A_SECOND = {"bps": 1.0, "kbps": 1e3, "mbps": 1e6, "gbps": 1e9}


@dataclass(frozen=True)
class Quantity:
    name: str
    family: str  # cqi, sinr, throughput, deliveries or rate
    columns: Tiers
    meaning: str

    @property
    def is_total(self) -> bool:
        """It counts a user's packets over all servers."""
        return self.family in ("throughput", "deliveries")

    def standard(self, values: Array, unit: str | None, refuse: Refuse) -> Array:
        """As bits a symbol, a linear SINR, bits a second or packets; NaN where there is none."""
        values = np.where(values == _UNAVAILABLE, np.nan, values)
        if self.family == "cqi":
            values = np.where(np.isin(values, _NO_CQI), np.nan, values)
            refuse((values < 0) | (values > 15), "is not a CQI from 0 to 15; mend it, or write -")
            table = _TO_256_QAM if self.name == "cqi-256" else _TO_64_QAM
            return np.interp(values, np.arange(16), table / 1024)
        if self.name == "sinr-db":
            refuse(values > 2 * MAX_DB, "is too high for dB; if it is linear, use --value sinr")
            return 10 ** (values / 10)
        hint = "if it is in dB, use --value sinr-db" if self.name == "sinr" else "mend it"
        refuse(values < 0, f"is below 0; {hint}")
        refuse(np.isinf(values), "is not finite; mend it")
        if self.family == "throughput":
            return values * _BITS_A_SECOND.get(unit or "", _BITS_A_SECOND[self.name])
        return values

    def conflict(self, unit: str | None) -> str | None:
        """What to do, if a column's stated unit is not this quantity's."""
        if self.family == "throughput" and unit in ("bytes", "bytes/s"):
            return "counts bytes; convert it to Mbit/s"
        if (self.name, unit) in (("sinr", "db"), ("sinr-db", "linear")):
            return (
                "is in dB; use --value sinr-db" if unit == "db" else "is linear; use --value sinr"
            )
        return None

    def overrides(self, unit: str | None) -> bool:
        return self.family == "throughput" and unit in _BITS_A_SECOND and unit != self.name


QUANTITIES = {
    quantity.name: quantity
    for quantity in (
        Quantity("cqi", "cqi", usual.CQI, "CQIs of the 64QAM table (cqi-256 is the other)"),
        Quantity("cqi-256", "cqi", usual.CQI, "CQIs of the 256QAM table"),
        Quantity("sinr-db", "sinr", usual.SINR, "SINRs in dB"),
        Quantity("sinr", "sinr", usual.SINR, "linear SINRs"),
        Quantity("mbps", "throughput", usual.THROUGHPUT, "throughputs in Mbit/s"),
        Quantity("kbps", "throughput", usual.THROUGHPUT, "throughputs in kbit/s"),
        Quantity("bps", "throughput", usual.THROUGHPUT, "throughputs in bit/s"),
        Quantity("deliveries", "deliveries", usual.DELIVERIES, "chances to deliver a packet"),
        Quantity("rate", "rate", usual.RATE, "packets a slot"),
    )
}
