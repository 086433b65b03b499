"""The Laplace mechanism, plain or on a Poisson sample."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from opacus_pld.mechanisms.base import Mechanism, PrivacyUnit
from opacus_pld.mechanisms.gaussian import NoisySum, check_noise, noiseless_pair
from opacus_pld.mechanisms.pair import NOTHING, ROUNDOFF, Cells, Pair, cell_ends, tensor
from opacus_pld.mechanisms.sampling import mixed_loss, unmixed_loss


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
            return math.log1p(self.rate * math.expm1(self.limit)) * (1 + ROUNDOFF), 0.0
        highest = float(np.logaddexp(self._log_rest, math.log(self.rate) + self.limit))
        return highest + ROUNDOFF * self.limit, 0.0

    @property
    def _log_rest(self) -> float:
        return math.log1p(-self.rate) if self.rate < 1 else NOTHING

    def landmarks(self, depth: float, device: torch.device) -> Tensor:
        span, flank = min(self.limit, 2 * depth), 1e-12 * (self.limit - math.log(self.rate))
        inward = np.linspace(0, span, 16 + math.ceil(2 * span))[1:]
        half = self.limit - np.r_[-flank, flank, inward]
        terms = math.log(self.rate) + np.unique([half, -half])
        return tensor(np.logaddexp(self._log_rest, terms)[None], device)

    def cells(self, dots: Tensor) -> Cells:
        limit, log_rate = self.limit, math.log(self.rate)
        log_rest = tensor(self._log_rest, dots.device)
        target, slope, dot_error = unmixed_loss(log_rest, dots)
        lower, upper = cell_ends((target - log_rate).cummax(-1).values)
        start, end = lower.clamp(-limit, limit), upper.clamp(-limit, limit)
        between = torch.expm1((start - end) / 2).neg_().log_().clamp_(min=NOTHING)
        top, bottom = (
            torch.zeros_like(lower).masked_fill_((atom <= lower) | (upper < atom), NOTHING)
            for atom in (limit, -limit)
        )
        log_shifted, log_q = (
            torch.stack(parts).logsumexp(0) - math.log(2)
            for parts in (
                [top, bottom - limit, between + (end - limit) / 2],
                [top - limit, bottom, between - (start + limit) / 2],
            )
        )
        weighted = log_shifted + log_rate
        # The rounding of `limit` and of the cuts is relative, so it grows with the limit.
        mass_error = torch.full_like(log_q, ROUNDOFF * limit)
        error = ROUNDOFF * (2 - weighted - log_q) + mass_error
        loss, loss_error = mixed_loss(log_rest, (weighted - log_q)[None], error[None])
        log_p = torch.logaddexp(log_rest + log_q, weighted)
        dot_error += ROUNDOFF * slope * (limit - log_rate)
        return Cells(log_p, log_q, loss, loss_error, mass_error, dot_error)
