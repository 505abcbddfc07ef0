"""The noise of a delay, from the radar equation.

The paper does not state its noise. This model is inferred: it reproduces the paper's baselines.
"""

import numpy as np
from numpy.typing import NDArray

from fusion_node.config.tomlfile import Number, Positive, Section

# Where noise comes from a config, this is the SNR at which it is as the config says.
USUAL_SNR_DB = 20.0

Floats = NDArray[np.float64]


class Noise(Section, frozen=True):
    bandwidth_hz: Positive = 2e6
    reference_range_m: Positive = 20_000.0
    transmitter_loss_db: Number = 0.0
    receiver_loss_db: Number = 6.0

    def sigmas_s(self, distances_m: Floats, snr_db: float) -> Floats:
        """σ_i = 1/(B·√(2·SNR_i)), with SNR_i = (SNR_0/L_i)·(R/r_1)²·(R/r_i)².

        `distances_m` is (..., m), from each target to each sensor, the transmitter first.
        """
        losses_db = np.full(distances_m.shape[-1], self.receiver_loss_db)
        losses_db[0] = self.transmitter_loss_db
        spreading = distances_m[..., :1] * distances_m / self.reference_range_m**2
        return spreading * 10 ** ((losses_db - snr_db) / 20) / (self.bandwidth_hz * np.sqrt(2))  # type: ignore[no-any-return]
