"""The Gaussian mechanism: one step of DP-SGD, or a noisy sum."""

import math
from dataclasses import dataclass

import numpy as np

from opacus_pld import checks
from opacus_pld.mechanisms.base import Mechanism, PrivacyUnit
from opacus_pld.mechanisms.discrete import exposure_pair
from opacus_pld.mechanisms.gaussian_pairs import GaussianPair, ReplacedGaussianPair
from opacus_pld.mechanisms.pair import Array, Pair

LEAST_NOISE = 1e-10


@dataclass(frozen=True)
class NoisySum:
    """The fields that mechanisms which add noise to a sum over a Poisson sample share."""

    noise_multiplier: float
    sample_rate: float = 1.0

    def __post_init__(self) -> None:
        noise = checks.non_negative("noise_multiplier", self.noise_multiplier)
        object.__setattr__(self, "noise_multiplier", noise)
        object.__setattr__(self, "sample_rate", checks.sample_rate(self.sample_rate))


@dataclass(frozen=True)
class Gaussian(NoisySum, Mechanism, name="gaussian"):
    """Noise of standard deviation `noise_multiplier` times the L2 sensitivity, on a sum."""

    def _pair(self, unit: PrivacyUnit) -> Pair:
        if self.noise_multiplier == 0 or self.sample_rate == 0:
            return noiseless_pair(self.sample_rate, unit)
        return gaussian_pair(np.array([self.noise_multiplier]), np.array([self.sample_rate]), unit)


def check_noise(noise: float) -> None:
    if noise < LEAST_NOISE:
        raise ValueError(
            f"noise_multiplier is {noise!r}, too small to resolve in float64; "
            f"pass at least {LEAST_NOISE:g}, or 0 for no noise. A noise search gets here if "
            "delta exceeds the chance that an example is ever sampled; then lower delta"
        )


def gaussian_pair(noise: Array, rate: Array, unit: PrivacyUnit) -> Pair:
    """The pairs of many Gaussian steps, each with a positive noise and rate."""
    if (rate == 1).all():
        return GaussianPair(noise / unit.sensitivity, rate)
    check_noise(float(noise.min()))
    if unit.adjacency == "add-remove":
        return GaussianPair(noise, rate, unit.group_size)
    if unit.group_size > 1:
        unit.refuse("the subsampled Gaussian")
    return ReplacedGaussianPair(noise, rate)


def noiseless_pair(rate: float, unit: PrivacyUnit) -> Pair:
    """A sum without noise, which shows an example whenever it is sampled."""
    replaced = unit.adjacency == "replace-one"
    if replaced and unit.group_size > 1 and 0 < rate < 1:
        unit.refuse("a subsampled sum")
    log_missed = unit.group_size * math.log1p(-rate) if rate < 1 else -math.inf
    return exposure_pair(log_missed, replaced)
