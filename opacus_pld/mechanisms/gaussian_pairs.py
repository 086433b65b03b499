"""Dominating pairs of the Poisson-subsampled Gaussian, in units of the noise.

With mu = 1 / noise_multiplier and N_m = N(m, 1), the loss rises with the output x, so a cell of
loss is an interval of x.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from opacus_pld.mechanisms.pair import NOTHING, ROUNDOFF, Cells, tensor
from opacus_pld.mechanisms.sampling import log_sum, mixed_loss, spread_error, unmixed_loss

# The cells' errors cover any noise multiplier up to this much larger, relatively, so callers
# may round the noise down that far and keep both bounds.
NOISE_PLAY = 2.0**-38

_FAR = 1e90  # stands for an infinite x, and its square is still finite
_LANDMARK_STEP = 0.25
_MOST_LANDMARKS = 1024
_NEWTON_STEPS = 40


@dataclass(frozen=True, eq=False)
class _GaussianRows:
    noise: NDArray[np.float64]
    rate: NDArray[np.float64]

    guarantee = (math.inf, 0.0)

    def _columns(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """mu, log(rate) and log(1 - rate), a row each."""
        with np.errstate(divide="ignore"):
            columns = np.array([1 / self.noise, np.log(self.rate), np.log1p(-self.rate)])
        mu, log_rate, log_rest = tensor(columns.clip(min=NOTHING)[..., None], device)
        return mu, log_rate, log_rest

    def _outputs(self, humps: range, depth: float, device: torch.device) -> Tensor:
        """Outputs that cover N_(j mu) for each j in `humps`, and skip the gaps between them."""
        mu = 1 / self.noise[:, None, None]
        reach = math.sqrt(2 * depth)
        span = np.minimum(mu, 2 * reach)
        each = min(math.ceil(span.max() / _LANDMARK_STEP), 1 + _MOST_LANDMARKS // len(humps))
        inner = np.array(humps[:-1])[:, None] * mu + span * np.arange(each) / each
        count = math.ceil(2 * reach / _LANDMARK_STEP)
        last = humps[-1] * mu[:, 0] + np.arange(count + 1) * (2 * reach / count)
        return tensor(np.hstack([inner.reshape(len(mu), -1), last]) - reach, device)


@dataclass(frozen=True, eq=False)
class GaussianPair(_GaussianRows):
    """P = sum_j Binomial(j; group_size, rate) N_(j mu) against Q = N_0.

    Zhu, Dong and Wang (2022) for one example; Ganesh, arXiv 2401.10294, for a group.
    """

    group_size: int = 1

    @property
    def width(self) -> int:
        return len(self.noise) * (self.group_size + 1)

    @property
    def symmetric(self) -> bool:
        return bool((self.rate == 1).all())

    def _mixture(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """The log weight of N_0 in P, and the means and log weights of the other components."""
        mu, log_rate, log_rest = self._columns(device)
        size = self.group_size
        if size == 1:
            return log_rest, mu[None], log_rate[None]
        table = [(j, math.log(math.comb(size, j))) for j in range(1, size + 1)]
        drawn, log_ways = tensor(table, device).T[..., None, None]
        return size * log_rest, drawn * mu, log_ways + drawn * log_rate + (size - drawn) * log_rest

    def landmarks(self, depth: float, device: torch.device) -> Tensor:
        log_rest, means, log_weights = self._mixture(device)
        most = 1
        if self.group_size > 1:
            likely = (log_weights.amax((1, 2)) > -depth).nonzero()
            most += int(likely[-1]) if len(likely) else 0
        outputs = self._outputs(range(most + 1), depth, device)
        terms = log_weights + means * (outputs - means / 2)
        return torch.logaddexp(log_rest, log_sum(terms)).cummax(-1).values

    def cells(self, dots: Tensor) -> Cells:
        log_rest, means, log_weights = self._mixture(dots.device)
        target, slope, dot_error = unmixed_loss(log_rest, dots)
        offsets = log_weights - means * means / 2
        outputs, miss = _solve_outputs(offsets, means, target)
        # log(binomial coefficient) < group_size cancels inside a log weight.
        weight_error = ROUNDOFF * (log_weights.abs() + 2 * (self.group_size - 1))
        sizes = weight_error + ROUNDOFF * means * (means + outputs.abs())
        shares = offsets + means * outputs - dots
        dot_error += spread_error(shares, sizes + miss) + ROUNDOFF * slope

        log_normal, error, play = _normal_cells(outputs, means)
        log_q, weighted = log_normal[0], log_normal[1:] + log_weights
        play += weight_error
        loss, loss_error = mixed_loss(log_rest, weighted - log_q, error[1:] + error[0] + play)
        log_p = torch.logaddexp(log_rest + log_q, log_sum(weighted))
        mass_error = spread_error(weighted - log_p, play)
        return Cells(log_p, log_q, loss, loss_error, mass_error, dot_error)


@dataclass(frozen=True, eq=False)
class ReplacedGaussianPair(_GaussianRows):
    """P = (1 - rate) N_0 + rate N_mu against Q = (1 - rate) N_0 + rate N_-mu.

    Lebeda, Regehr, Kamath and Steinke (2025), for a changed example.
    """

    symmetric = True

    @property
    def width(self) -> int:
        return 3 * len(self.noise)

    def _loss(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The loss at each output, and its error."""
        mu, log_rate, log_rest = self._columns(outputs.device)
        means = torch.stack([mu, -mu])
        terms = (log_rate + means * (outputs - means / 2))[None]
        errors = ROUNDOFF * (mu * (mu + outputs.abs()) - log_rate)
        losses, errors = mixed_loss(log_rest, terms, errors.expand_as(terms))
        return losses[0] - losses[1], errors.sum(0)

    def landmarks(self, depth: float, device: torch.device) -> Tensor:
        return self._loss(self._outputs(range(-1, 2), depth, device))[0].cummax(-1).values

    def cells(self, dots: Tensor) -> Cells:
        mu, log_rate, log_rest = self._columns(dots.device)
        # mu x = l / 2 + asinh(sinh(l / 2) (1 - rate) e^(mu^2 / 2) / rate), taken in logs.
        half = dots.abs() / 2
        log_sinh = half + (torch.expm1(-2 * half) / -2).log()
        inner = log_sinh + (log_rest - log_rate + mu * mu / 2)
        asinh = torch.where(inner > 20, inner + math.log(2), inner.clamp(max=20).exp().asinh())
        outputs = dots.sign() * (half + asinh) / mu
        reached, dot_error = self._loss(outputs)

        log_normal, error, play = _normal_cells(outputs, torch.stack([mu, -mu]))
        weighted = log_normal[1:] + log_rate
        play -= ROUNDOFF * log_rate
        terms, errors = weighted - log_normal[0], error[1:] + error[0] + play
        losses, loss_errors = mixed_loss(log_rest, terms[None], errors[None])
        log_masses = torch.logaddexp(log_rest + log_normal[0], weighted)
        return Cells(
            log_p=log_masses[0],
            log_q=log_masses[1],
            loss=losses[0] - losses[1],
            loss_error=loss_errors.sum(0),
            mass_error=spread_error(weighted - log_masses, play),
            dot_error=dot_error + (reached - dots).abs(),
        )


def _solve_outputs(offsets: Tensor, means: Tensor, target: Tensor) -> tuple[Tensor, Tensor | float]:
    """The x with log sum_j e^(offset_j + mean_j x) = target, and by how much it misses."""
    roots = (target - offsets) / means
    if len(means) == 1:
        return roots[0].clamp_(min=-_FAR), 0.0
    # The sum is convex and the start lies right of the root, so Newton's method falls to it.
    reachable = target > NOTHING / 2
    outputs = roots.amin(0).clamp_(min=-_FAR)
    for step in range(_NEWTON_STEPS + 1):
        terms = offsets + means * outputs
        total = terms.logsumexp(0)
        miss = torch.where(reachable, total - target, 0.0)
        if step == _NEWTON_STEPS or (miss.abs() < 1e-13 * (1 + target.abs())).all():
            break
        outputs = outputs - miss / (means * (terms - total).exp_()).sum(0)
    return outputs, miss.abs()


def _normal_cells(outputs: Tensor, means: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Log masses between `outputs` under N_0 and each N_mean, and their errors.

    The last result is what NOISE_PLAY can change in the log masses of the N_mean.
    """
    far = torch.full_like(outputs[..., :1], _FAR)
    edges = torch.cat([-far, outputs, far], -1)
    scores = torch.cat([edges[None], edges - means])
    # Always the smaller tail, in logs: `ndtr` underflows at -9, and 1 - tail cancels.
    tails = torch.special.log_ndtr(scores.abs().neg_())
    near = torch.maximum(tails[..., :-1], tails[..., 1:])
    beyond = torch.minimum(tails[..., :-1], tails[..., 1:])
    across = (scores[..., :-1] < 0) & (scores[..., 1:] > 0)
    # A cell across the mean is what its two tails leave, so all 1 is near and both are beyond.
    beyond[across] = torch.logaddexp(near[across], beyond[across])
    near.masked_fill_(across, 0.0)
    share = beyond.sub_(near).clamp_(max=0).expm1_().neg_()
    log_masses = (near + share.log()).clamp_(min=NOTHING)
    error = (1 - near).mul_(2 * ROUNDOFF).div_(share)
    # A cell of mass m has a mean |score| of at most 1 + sqrt(-2 log m).
    play = (-2 * log_masses[1:]).sqrt_().add_(1).mul_(2 * NOISE_PLAY * means.abs())
    return log_masses, error, play
