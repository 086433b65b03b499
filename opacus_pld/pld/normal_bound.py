"""An upper bound on delta without an FFT, which is close for long runs with light tails."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from opacus_pld.mechanisms.pair import Array
from opacus_pld.pld.invert import log_chernoff_factor
from opacus_pld.pld.outline import Outline

_BERRY_ESSEEN = 0.6  # the best proved constant for unlike summands is 0.56
_MOST_ROUND_OFF = 1e-4


def log_delta_bound(
    outlines: Sequence[tuple[Outline, Array]], epsilon: float, order: float
) -> float:
    """At least the log of the finite losses' delta at `epsilon`, for outlines with their counts.

    After the tilt, delta is the mean of f(x) = e^(-order x) (1 - e^-x)+. The tilted sum's
    distribution function is within the Berry-Esseen distance of a normal's, and f rises once and
    falls once, so the two means differ by at most twice that distance times the peak of f.
    """
    sums = np.sum([_moments(outline, order) @ counts for outline, counts in outlines], 0)
    log_moment, mean, variance, third, size = map(float, sums)
    spread = math.sqrt(variance)
    # Else round-off could outgrow the room in the constant and the margin below.
    if not (spread > 0 and 1e-13 * size * (1 + 1 / (order * spread)) < _MOST_ROUND_OFF):
        return math.inf
    score, widths = (mean - epsilon) / spread, np.array([order, order + 1]) * spread
    if not abs(score) < 3 or not widths[1] < 1e3:
        return math.inf
    whole, part = np.exp(widths * (widths / 2 - score) + special.log_ndtr(score - widths))
    distance = _BERRY_ESSEEN * third / variance / spread
    mean_of_f = whole * (1 + 1e-8) - part + 2 * distance * np.exp(log_chernoff_factor(order))
    return log_moment - order * epsilon + math.log(mean_of_f) + 20 * _MOST_ROUND_OFF


def _moments(outline: Outline, order: float) -> Array:
    """Per row: the log moment; the tilted mean, variance and third absolute central moment; and a
    bound on the size of the exponents, to which their round-off is relative."""
    tilts = order * outline.points
    exponents = outline.log_masses + tilts
    peaks = exponents.max(-1, keepdims=True)
    weights = np.exp(exponents - peaks)
    totals = weights.sum(-1, keepdims=True)
    weights /= totals
    mean = (weights * outline.points).sum(-1, keepdims=True)
    distances = np.abs(outline.points - mean)
    squares = weights * distances**2
    size = 1 + np.abs(peaks[:, 0]) + np.abs(tilts).max(-1)
    log_moment = (peaks + np.log(totals))[:, 0]
    return np.array([log_moment, mean[:, 0], squares.sum(-1), (squares * distances).sum(-1), size])
