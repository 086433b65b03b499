"""Multipliers that turn the characteristic function of the loss into that of delta(epsilon).

With z = order - i frequency, the integral of delta(t) exp(z t) is E exp(z loss) / (z (z + 1)).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from opacus_pld.mechanisms.pair import Array
from opacus_pld.pld.factor import Complex


class Kernel(Protocol):
    @property
    def period(self) -> float: ...

    @property
    def bins(self) -> int: ...

    @property
    def on_lattice(self) -> bool:
        """Whether every loss is a multiple of period / bins."""

    @property
    def blur(self) -> float: ...

    def values(self, order: float, count: int) -> Complex:
        """At the first frequencies: for an upper bound on delta(t), and for P - e^t Q and e^t Q
        of a test with threshold t."""

    def sizes(self, order: float) -> Array:
        """Bounds the first two `values` at each frequency, and last their sum over all higher."""

    def slope_ratio(self, order: float) -> float:
        """Times `sizes`, bounds the third value."""


@dataclass(frozen=True)
class Blurred:
    """For losses anywhere. Gaussian noise of deviation `blur` on the sum damps high frequencies.

    Above, the noise is the loss of one more Gaussian mechanism, which can only raise delta.
    Below, it is the attacker's own coin, and any randomised test gives a valid bound.
    """

    period: float
    bins: int
    blur: float

    on_lattice = False

    @cached_property
    def _frequencies(self) -> Array:
        return np.arange(self.bins // 2 + 2) * (2 * math.pi / self.period)

    def values(self, order: float, count: int) -> Complex:
        z = order - 1j * self._frequencies[:count]
        shift, product = self.blur**2 * z, z * (z + 1)
        upper = np.exp(shift * (z + 1) / 2) / product
        return np.array([upper, upper * (1 + (z + 1) * np.expm1(-shift)), upper * z])

    def sizes(self, order: float) -> Array:
        squares, variance = self._frequencies**2, self.blur**2
        damping = np.exp((order * (order + 1) - squares) * (variance / 2))
        products = np.sqrt(squares + order**2) * np.sqrt(squares + (order + 1) ** 2)
        # |z + 1| |expm1(-variance z)| <= variance |z (z + 1)|
        sizes: Array = damping * (1 / products + variance)
        # From the last frequency on, the damping falls faster than this geometric series.
        ratio = variance * self._frequencies[-1] * self._frequencies[1]
        sizes[-1] = damping[-1] * (1 / squares[-1] + variance) / -np.expm1(-ratio)
        return sizes

    def slope_ratio(self, order: float) -> float:
        return math.hypot(order, self._frequencies[-1])


@dataclass(frozen=True)
class Latticed:
    """For losses on a lattice, where finitely many frequencies give delta exactly."""

    period: float
    bins: int

    on_lattice = True
    blur = 0.0

    def values(self, order: float, count: int) -> Complex:
        step = self.period / self.bins
        decay = -order * step + 1j * np.arange(count) * (2 * math.pi / self.bins)
        common = -step * np.exp(decay) / np.expm1(decay - step)
        delta = common * (math.expm1(-step) / np.expm1(decay))
        return np.array([delta, delta, common * math.exp(-step)])

    def sizes(self, order: float) -> Array:
        return np.append(np.abs(self.values(order, self.bins // 2 + 1)[0]), 0.0)

    def slope_ratio(self, order: float) -> float:
        return float(2 / np.expm1(self.period / self.bins))
