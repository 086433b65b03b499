"""The characteristic function of points that lie on no grid, by FFT."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from opacus_pld.mechanisms.batch import Array
from opacus_pld.mechanisms.pair import ROUNDOFF, tensor

_CHUNK = 2**18  # numbers transformed at once; more only spill out of the processor's cache


class Bins(NamedTuple):
    """`size` bins over one `period` of loss, which serve the frequencies 0 to size / 2.

    A point's offset from its bin's centre enters through `terms` terms of a Taylor series.
    """

    period: float
    size: int  # even
    terms: int

    @property
    def angles(self) -> Array:
        """Each frequency times the width of a bin."""
        return np.arange(self.size // 2 + 1) * (2 * math.pi / self.size)

    def errors(self, summands: int) -> Array:
        """Multiplied by the `sizes` of `transform`, bounds its error at each frequency.

        Round-off is relative to the inputs of the FFTs, which add up to a few times the mean
        |point|. `summands` is the length of the longest sum, here or in the caller.
        """
        angles = self.angles
        round_off = fft_error(self.size) + ROUNDOFF * summands / 4
        return np.array([round_off * angles, angles**self.terms / math.factorial(self.terms)])


def fft_error(length: int) -> float:
    """Assumed bound on the error of each output of an FFT, relative to the inputs' 1-norm."""
    return ROUNDOFF * (32 + 4 * math.log2(length))


def fast_size(least: float) -> int:
    """The least size 2^k or 3 * 2^k that is at least `least`, and at least 8."""
    power = 1 << max(3, math.ceil(math.log2(max(least, 1))))
    return power * 3 // 4 if power > 8 and power * 3 >= least * 4 else power


def transform(points: Tensor, weights: Tensor, bins: Bins) -> tuple[Tensor, Tensor]:
    """sum(weights * (exp(-i frequency points) - 1)) over the last axis, and two `sizes`.

    The 1 is taken off inside, by transforming tail sums, so the error falls with the frequency.
    That is what lets the result be raised to a power of millions.
    """
    places = points * (bins.size / bins.period)
    nearest = places.round()
    offsets = places - nearest
    index = nearest.remainder_(bins.size).long().expand_as(weights)
    angles = bins.angles
    turn = torch.as_tensor(-1j * angles, device=points.device)

    # exp(-i angle offset) = sum over p of (-i angle)^p offset^p / p!, one FFT for each p.
    shape = weights.shape[:-1]
    at_once = max(1, _CHUNK // (math.prod(shape) * max(bins.size, points.shape[-1])))
    total, moment, factor = None, weights, torch.ones_like(turn)
    for first in range(0, bins.terms, at_once):
        terms = min(at_once, bins.terms - first)
        moments = _running_products(moment, offsets.expand(terms - 1, *weights.shape))
        divisors = tensor(range(first + 1, first + terms), points.device)
        factors = _running_products(factor, turn / divisors[:, None])
        moment, factor = moments[-1] * offsets, factors[-1] * turn / (first + terms)
        binned = weights.new_zeros(terms, *shape, bins.size)
        binned.scatter_add_(-1, index.expand_as(moments), moments)
        if first == 0:
            _to_tail_sums(binned[0])
            factors[0] = torch.as_tensor(np.expm1(-1j * angles), device=points.device)
        spectra = torch.fft.rfft(binned).mul_(factors.view(terms, *[1] * len(shape), -1))
        total = spectra.sum(0) if total is None else total.add_(spectra.sum(0))
    assert total is not None
    return total, torch.stack([(weights * places.abs()).sum(-1), moment.abs().sum(-1)], -1)


def _running_products(first: Tensor, rest: Tensor) -> Tensor:
    products = torch.cat([first[None], rest])
    return products.cumprod_(0) if len(rest) else products


def _to_tail_sums(binned: Tensor) -> None:
    """In place: x^j - 1 = (x - 1) (1 + ... + x^(j - 1)), and likewise with a sign for j < 0."""
    half = binned.shape[-1] // 2
    binned[..., : half - 1] = binned[..., 1:half].flip(-1).cumsum_(-1).flip(-1)
    binned[..., half - 1] = 0
    binned[..., half:].cumsum_(-1).neg_()
