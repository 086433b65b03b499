"""Cut the outcomes into pieces that one tilt each can serve. Any cut is valid."""

import math
from typing import NamedTuple

import numpy as np

from opacus_pld.mechanisms.pair import Array
from opacus_pld.pld.factor import Piece
from opacus_pld.pld.invert import log_chernoff_factor
from opacus_pld.pld.survey import Aim
from opacus_pld.pld.table import Table

_MOST_PARTS = 8
_LOOK_AHEAD = np.array([1, 2, 3, 4, 6, 9])[:, None]  # places in the list of orders


class Part(NamedTuple):
    """A piece, and what the survey expects of it."""

    piece: Piece
    log_bound: float  # its Chernoff bound at the aim, over the aim's delta
    log_weight: float  # the same at the best order
    slope: float  # of -log delta
    period: float
    log_moment: float


def cut_into_parts(table: Table, aim: Aim, noise: float, limits: Array) -> list[Part]:
    """From the top down, each as wide as it can be. `limits` caps `log_bound` at each order."""
    parts: list[Part] = []
    top = len(table.ceilings) - 1
    while top >= 0:
        candidates = _Candidates(table, top, aim, math.log(noise), limits)
        band = candidates.widest() if len(parts) < _MOST_PARTS - 1 else 0
        parts.append(candidates.part(band))
        top = band - 1
    return parts


class _Candidates:
    """The pieces that end at the ceiling `top`. The arrays are by (order, lowest band)."""

    def __init__(self, table: Table, top: int, aim: Aim, log_noise: float, limits: Array) -> None:
        self._table, self._top, self._aim = table, top, aim
        self._log_noise, self._limits = log_noise, limits
        orders = table.orders[1:, None]
        moments = np.fmax(table.pieces(top), -1e100)
        tilted = moments[1:] - (orders * aim.epsilon + aim.log_delta)
        self._bounds = tilted + log_chernoff_factor(orders)
        self._negligible = self._bounds.min(0) < log_noise
        heights = tilted - np.log(orders * (1 + orders))
        self._saddles = heights.argmin(0)
        self._slopes = orders[self._saddles, 0]

        # The periods at which the left and the right tail wrap around by no more than the noise.
        left = np.maximum(moments[0] - aim.log_delta - log_noise, 4) / orders
        right, self._steeper = _right_needs(orders, np.maximum(tilted - log_noise + 1, 1), left[-1])
        # A gentler tilt than the saddle point's wraps less around, but leaves more round-off.
        usable = (self._bounds <= limits[:, None]) | (heights <= heights.min(0) + 1)
        usable &= orders <= 1.5 * self._slopes
        periods = np.where(usable, np.maximum(left, right), math.inf)
        self._choices = (np.log(periods) + 0.03 * heights).argmin(0)
        self._periods = periods[self._choices, np.arange(top + 1)]

    def widest(self) -> int:
        """The lowest band whose piece is not much harder than the narrowest one that matters."""
        if self._negligible[0]:
            return 0
        narrowest = int(np.count_nonzero(~self._negligible)) - 1
        least = self._periods[narrowest]
        usual = max(least, (-self._aim.log_delta - self._log_noise) / self._slopes[narrowest])
        # One more piece triples the transforms, so it must save at least that in the period.
        longest = 3 * least if self._aim.epsilon < usual / 8 else 4 * usual
        bounds = self._bounds[self._choices, np.arange(self._top + 1)]
        resolvable = bounds <= np.maximum(self._limits[self._choices], bounds[narrowest] + 1)
        return int(np.argmax(resolvable & (self._periods <= longest)))

    def part(self, band: int) -> Part:
        table, bounds, index = self._table, self._bounds[:, band], self._choices[band]
        if self._negligible[band]:  # at the gentlest tilt that shows it
            index = np.argmax(bounds < self._log_noise)
        piece = Piece(
            floor=float(table.ceilings[band - 1]) if band else -math.inf,
            ceiling=float(table.ceilings[self._top]),
            order=float(table.orders[1 + index]),
            high_order=float(self._steeper[index, band]),
        )
        return Part(
            piece,
            log_bound=float(bounds[index]),
            log_weight=float(bounds[self._saddles[band]]),
            slope=float(self._slopes[band]),
            period=float(self._periods[band]),
            log_moment=float(table.totals[1 + index, self._top]),
        )


def _right_needs(orders: Array, excess: Array, shortest: Array) -> tuple[Array, Array]:
    """The period that the right tail needs, and the steeper order whose `excess` shows it."""
    ahead = np.minimum(np.arange(len(orders)) + _LOOK_AHEAD, len(orders) - 1)
    steps = orders[ahead] - orders
    needs = np.where((steps > 0) & (steps <= 7 * orders), excess[ahead] / steps, math.inf)
    best = needs.argmin(0)
    steeper = orders[ahead[best, np.arange(len(orders))[:, None]], 0]
    right = needs.min(0)
    # The steepest order has none above it; its tilt leaves no mass to the right anyway.
    right[-1], steeper[-1] = 2 * shortest, 2 * orders[-1]
    return right, steeper
