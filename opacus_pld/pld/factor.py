"""What one batch of steps contributes to the tilted characteristic function of the run."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from opacus_pld.mechanisms.batch import Array, Blend
from opacus_pld.mechanisms.pair import NOTHING, ROUNDOFF, tensor
from opacus_pld.pld.discretize import LOWER, UPPER, Measures
from opacus_pld.pld.transform import Bins, transform

Complex = NDArray[np.complex128]

_SUM_ERROR = 2.0**-36  # of adding up to 2^17 numbers, relative to their sizes
_UNDERFLOW = 1e-300
# By order and side. The orders 0 and `high_order` bound an error, so they always round up.
_ROUNDING = np.array([[1.0, 1.0], [1.0, -1.0], [1.0, 1.0]])
_SLICE = 2**16  # steps times frequencies worked on at once


class Piece(NamedTuple):
    """The outcomes whose largest loss in one step lies in (floor, ceiling].

    Delta is the sum of the pieces' deltas. One tilt cannot centre a heavy tail, but it can a piece.
    """

    floor: float
    ceiling: float
    order: float  # masses are tilted by exp(order * loss)
    high_order: float  # a steeper tilt, which bounds what wraps around


class Factor(NamedTuple):
    """Sums over steps, so that factors compose by adding. The last axes are (side, frequency).

    b is a step's tilted characteristic function up to the ceiling, and t its part above the floor.
    """

    log_moments: Array  # of the orders 0, `order` and `high_order`
    shares: Array  # of each moment, above the floor
    logs: Complex  # log b and, given a floor, log(1 - t / b)
    log_envelope: Array  # log max(|b|, |b - t|, 1/2)
    errors: Array  # of b and, given a floor, of t

    def plus(self, other: "Factor") -> "Factor":
        """The composition, at the frequencies of `other`."""
        count = other.logs.shape[-1]
        return Factor(
            self.log_moments + other.log_moments,
            self.shares + other.shares,
            self.logs[..., :count] + other.logs,
            self.log_envelope[..., :count] + other.log_envelope,
            self.errors[..., :count] + other.errors,
        )


class Steps(NamedTuple):
    """Discretised steps: each row `counts` times, or with a blend, each of its mixtures."""

    measures: Measures
    counts: Array
    blend: Blend | None = None

    def hazards(self) -> Array:
        """For each kind of output in `Measures.beyond`, log(-log(the chance that none occurs))."""
        beyond = self.measures.beyond.cpu().numpy()
        if self.blend:
            weights = self.blend.weights[[UPPER, LOWER, LOWER]]
            first = self.blend.first
            beyond = np.logaddexp(
                beyond[:, first] + np.log1p(-weights), beyond[:, first + 1] + np.log(weights)
            )
        safe = np.array([1.0, -1.0, 1.0])
        beyond = np.minimum(beyond + safe[:, None] * ROUNDOFF * (1 - beyond), 0)
        each = np.where(beyond < -40, beyond, np.log(-np.log1p(-np.exp(beyond))))
        total: Array = np.logaddexp.reduce(each + np.log(self.counts), axis=1)
        margin = ROUNDOFF * len(self.counts) * (64 + np.abs(total.clip(NOTHING, 0)))
        return total + safe * margin

    def factor(self, piece: Piece, bins: Bins) -> Factor:
        size = max(1, _SLICE // (bins.size // 2))
        factor = self._slice(0, size)._factor(piece, bins)
        for start in range(size, len(self.counts), size):
            factor = factor.plus(self._slice(start, start + size)._factor(piece, bins))
        return factor

    def _slice(self, start: int, stop: int) -> "Steps":
        if start == 0 and stop >= len(self.counts):
            return self
        rows, blend = slice(start, stop), self.blend
        if blend:
            first = blend.first[start:stop]
            rows = slice(first[0], first[-1] + 2)
            blend = Blend(first - first[0], blend.weights[:, start:stop], blend.leak)
        measures = Measures(*(part[:, rows] for part in self.measures))
        return Steps(measures, self.counts[start:stop], blend)

    def _factor(self, piece: Piece, bins: Bins) -> Factor:
        points, device = self.measures.points, self.measures.points.device
        log_moments, weights = _tilt(self.measures, piece)
        if piece.floor > -math.inf:
            above = weights * (points > piece.floor)
            shares, parts = above.sum(-1), torch.stack([weights[1], above[1]])
        else:
            shares, parts = torch.ones_like(log_moments), weights[1:2]
        values, sizes = transform(points, parts, bins)
        if self.blend:
            log_moments, mix = _mixture(log_moments, self.blend)
            first = torch.as_tensor(self.blend.first, device=device)
            shares = _mixed(shares[..., None], first, mix)[..., 0]
            values, sizes = _mixed(values, first, mix[1]), _mixed(sizes, first, mix[1])

        counts = tensor(self.counts, device)
        if len(values) == 2:
            values[1] = (values[1] + shares[1, ..., None]) / (values[0] + 1).add_(1e-100).neg_()
        size, angle = _log1p(values)
        envelope = size[0] if len(size) == 1 else size[0] + size[1].clamp(min=0)
        envelope = counts @ envelope.clamp(min=-math.log(2))
        logs = torch.complex(counts @ size, counts @ angle)

        total_shares = (shares @ counts).cpu().numpy()
        summands = points.shape[-1] + len(self.counts)
        errors = (counts @ sizes).cpu().numpy() @ bins.errors(summands)
        errors[1:] += ROUNDOFF * (8 + summands) * total_shares[1, :, None]
        lost = _UNDERFLOW * float(self.counts.sum())
        return Factor(
            (log_moments @ counts).cpu().numpy(),
            total_shares * (1 + _SUM_ERROR) + lost,
            logs.cpu().numpy(),
            envelope.cpu().numpy(),
            errors + lost,
        )


def _tilt(measures: Measures, piece: Piece) -> tuple[Tensor, Tensor]:
    """For each order, the log moments up to the ceiling, and the tilted weights, which sum to 1.

    Round-off in a weight is outdone by a slack to the safe side, so it counts as a change of the
    measure, which the power cannot magnify into noise.
    """
    points, log_masses = measures.points, measures.log_masses
    signs = tensor(_ROUNDING, points.device).view(3, 2, 1, 1)
    slack = signs * ROUNDOFF
    orders = tensor([0.0, piece.order, piece.high_order], points.device).view(3, 1, 1, 1)
    log_masses = torch.addcmul(log_masses, slack, log_masses.abs())
    exponents = torch.addcmul(log_masses, orders, torch.addcmul(points, slack, points.abs()))
    if piece.ceiling < math.inf:
        exponents.masked_fill_(points > piece.ceiling, NOTHING)
    peaks = exponents.amax(-1, keepdim=True)
    weights = exponents.sub_(peaks).exp_()
    totals = weights.sum(-1, keepdim=True)
    log_moments = totals.log().add_(peaks)
    margins = peaks.abs_().add_(4).mul_(ROUNDOFF).add_(log_moments.abs(), alpha=_SUM_ERROR)
    return log_moments.addcmul_(signs, margins)[..., 0], weights.div_(totals)


def _mixture(log_moments: Tensor, blend: Blend) -> tuple[Tensor, Tensor]:
    """The log moments of each mixture, and the share of its second row after the tilt."""
    device = log_moments.device
    first, weights = torch.as_tensor(blend.first, device=device), tensor(blend.weights, device)
    second = log_moments[..., first + 1] + weights.log()
    mixed = torch.logaddexp(log_moments[..., first] + weights.neg().log1p_(), second)
    margins = mixed.abs().add_(32).mul_(ROUNDOFF)
    return mixed + tensor(_ROUNDING[..., None], device) * margins, (second - mixed).exp_()


def _mixed(values: Tensor, first: Tensor, shares: Tensor) -> Tensor:
    steps = values.diff(dim=-2).index_select(-2, first)
    return values.index_select(-2, first).addcmul_(steps, shares[..., None])


def _log1p(values: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of log(1 + values); several times faster than torch's."""
    real, imag = values.real.contiguous(), values.imag.contiguous()
    shifted = (real + 1).add_(1e-100)
    excess = (real + 2).mul_(real).addcmul_(imag, imag)
    size = torch.where(
        excess > -0.75, excess.log1p(), (shifted * shifted).addcmul_(imag, imag).log_()
    )
    return size.mul_(0.5), torch.atan2(imag, shifted)
