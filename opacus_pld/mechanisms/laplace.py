"""The Laplace mechanism, plain or on a Poisson sample."""

import math
from dataclasses import dataclass

import numpy as np

from opacus_pld.mechanisms.base import Mechanism, PrivacyUnit
from opacus_pld.mechanisms.gaussian import NoisySum, check_noise, noiseless_pair
from opacus_pld.mechanisms.pair import NOTHING, ROUNDOFF, Array, Cells, Pair, log_add, with_ends
from opacus_pld.mechanisms.sampling import log_sum, mixed_loss, unmixed_loss


@dataclass(frozen=True)
class Laplace(NoisySum, Mechanism, name="laplace"):
    """Noise of scale `noise_multiplier` times the L1 sensitivity, on a sum."""

    def _pair(self, unit: PrivacyUnit) -> Pair:
        if self.noise_multiplier == 0 or self.sample_rate == 0:
            return noiseless_pair(self.sample_rate, unit)
        if self.sample_rate < 1 and unit != PrivacyUnit():
            unit.refuse(self)
        check_noise(self.noise_multiplier)
        return _LaplacePair(unit.sensitivity / self.noise_multiplier, self.sample_rate)


@dataclass(frozen=True)
class _LaplacePair:
    """Before sampling, the loss has atoms at -limit and limit, and a density between them."""

    limit: float
    rate: float

    width = 3

    @property
    def symmetric(self) -> bool:
        return self.rate == 1

    @property
    def guarantee(self) -> tuple[float, float]:
        if self.limit < 700:
            growth = math.expm1(self.limit * (1 + ROUNDOFF))
            return math.log1p(self.rate * growth) * (1 + ROUNDOFF) + 1e-307, 0.0
        highest = float(np.logaddexp(self._log_rest, math.log(self.rate) + self.limit))
        return highest + ROUNDOFF * self.limit, 0.0

    @property
    def _log_rest(self) -> float:
        return math.log1p(-self.rate) if self.rate < 1 else NOTHING

    def landmarks(self, depth: float) -> Array:
        span, flank = min(self.limit, 2 * depth), 1e-12 * (self.limit - math.log(self.rate))
        inward = np.linspace(0, span, 16 + math.ceil(2 * span))[1:]
        half = self.limit - np.append([-flank, flank], inward)
        losses = log_add(self._log_rest, math.log(self.rate) + np.unique([half, -half]))
        # Sampling can squeeze the lower flank to less than round-off.
        return np.append(losses[0] - 1e-12 * abs(losses[0]), np.maximum.accumulate(losses))[None]

    def cells(self, dots: Array) -> Cells:
        limit, log_rate, log_rest = self.limit, math.log(self.rate), self._log_rest
        target, slope, dot_error = unmixed_loss(log_rest, dots)
        edges = with_ends(np.maximum.accumulate(target - log_rate, -1))
        inner = np.minimum(np.maximum(edges, -limit), limit)
        start, end = inner[:, :-1], inner[:, 1:]
        between = np.maximum(np.log(-np.expm1((start - end) / 2)), NOTHING)
        top, bottom = (
            np.where((edges[:, :-1] < atom) & (atom <= edges[:, 1:]), 0.0, NOTHING)
            for atom in (limit, -limit)
        )
        parts = [
            [top, top - limit],
            [bottom - limit, bottom],
            [between + (end - limit) / 2, between - (start + limit) / 2],
        ]
        log_shifted, log_q = log_sum(np.array(parts)) - math.log(2)
        weighted = log_shifted + log_rate
        # The rounding of `limit` and of the cuts is relative, so it grows with the limit.
        mass_error = np.full_like(log_q, ROUNDOFF * limit)
        error = ROUNDOFF * (2 - weighted - log_q) + mass_error
        loss, loss_error = mixed_loss(log_rest, (weighted - log_q)[None], error[None])
        log_p = log_add(log_rest + log_q, weighted)
        dot_error += ROUNDOFF * slope * (limit - log_rate)
        return Cells(log_p, log_q, loss, loss_error, mass_error, dot_error)
