"""One user's frequency response from Sionna's TDL model, a piece at a time.

This is the only file that imports Sionna.
"""

from collections.abc import Iterator

import numpy as np
import torch

from mcsched_env._support import Array, SetupError

with torch.random.fork_rng(devices=[]):  # importing Sionna reseeds torch
    import sionna
    from sionna.phy.channel import cir_to_ofdm_channel
    from sionna.phy.channel.tr38901 import TDL

VERSION = sionna.__version__
_PIECE = 1 << 18  # numbers in Sionna's largest array
_SINUSOIDS = 20  # for each tap; Sionna's default


class Link(TDL):
    """A sum of sinusoids whose angles and phases are set by `seed`, and are alike in each call."""

    def __init__(
        self, profile: str, delay_spread: float, carrier: float, speed: float, seed: int
    ) -> None:
        """In seconds, hertz and metres a second."""
        # In single precision the phases would lose their digits within minutes.
        super().__init__(
            profile,
            delay_spread,
            carrier,
            num_sinusoids=_SINUSOIDS,
            min_speed=speed,
            precision="double",
            device="cpu",
        )
        self._link_seed, self._own_rng = seed, torch.Generator()

    @property
    def torch_rng(self) -> torch.Generator:
        """In place of Sionna's global generator, which is left as the caller set it."""
        return self._own_rng

    def response(self, times: Array, frequencies: Array) -> Array:
        """The complex gain, as times × frequencies."""
        # Sionna takes sample k at k / sampling_frequency, so every call starts at time 0. A
        # frequency for each sample puts it at any time, save for sample 0, which is dropped.
        with np.errstate(divide="ignore"):
            sampling = np.append(1, np.arange(1, len(times) + 1) / times)
        self._own_rng.manual_seed(self._link_seed)
        gains, delays = self(1, len(sampling), torch.from_numpy(sampling))
        response = cir_to_ofdm_channel(torch.from_numpy(frequencies), gains, delays)
        return response.reshape(len(sampling), len(frequencies))[1:].numpy()

    def pieces(self, slots: int, slot_length: float, frequencies: Array) -> Iterator[Array]:
        """The response at the start of each slot. Pieces overlap by a slot, to check each join."""
        length = max(1, _PIECE // max(self.num_clusters * _SINUSOIDS, len(frequencies)))
        joint = None
        for first in range(0, slots, length):
            times = np.arange(first, min(first + length, slots) + 1) * slot_length
            piece = self.response(times, frequencies)
            if joint is not None and not np.allclose(piece[0], joint, rtol=0, atol=1e-6):
                raise SetupError(
                    f"with Sionna {VERSION} the fading breaks between the pieces of a trace; "
                    'run: pip install "sionna-no-rt==2.2.*"'
                )
            joint = piece[-1]
            yield piece[:-1]
