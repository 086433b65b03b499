"""Chernoff estimates of a whole run. Only `chernoff_epsilon` and `holds` bear on validity."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opacus_pld.mechanisms.pair import Array
from opacus_pld.pld.normal_bound import log_delta_bound
from opacus_pld.pld.outline import Outline
from opacus_pld.pld.table import Table

_MOST_BANDS = 48
_CHERNOFF_EXCESS = 2.5  # the usual log of a Chernoff bound over the truth
_SHARP_BEND = 12.0
LEAST_LOG_DELTA = -700.0


def round_up(value: float, per_octave: int) -> float:
    """The next power of 2^(1 / per_octave). Plans of round numbers recur, and hit the cache."""
    return float(2.0 ** (math.ceil(math.log2(value) * per_octave) / per_octave))


class Aim(NamedTuple):
    """Roughly, the point of the curve that a query asks about."""

    epsilon: float
    high: float  # above every epsilon of interest
    log_delta: float  # of the finite losses
    order: float  # the slope of -log delta


class Survey:
    def __init__(self, outlines: Sequence[tuple[Outline, Array]], depth: float) -> None:
        """From outlines, each with the counts of its rows, that together dominate the run."""
        self._outlines = outlines
        self.steps = sum(float(counts.sum()) for _, counts in outlines)
        self.top = max(float(outline.points.max()) for outline, _ in outlines)
        sums = np.array([_statistics(outline) @ counts for outline, counts in outlines])
        self._mean, variance, _, self.travel, self._distance, hazard = sums.sum(0)
        self.spread = math.sqrt(variance) + 1e-30
        self._bulk = math.sqrt(sums[:, 2].min() * len(sums)) + 1e-30
        self.escaping = -math.expm1(-hazard * (1 + 1e-12))

        self._orders = self._first_orders(depth)
        self._fine = 2 ** math.ceil(math.log2(depth / 5))
        self._whole = self._table(math.inf)

    def _first_orders(self, depth: float) -> Array:
        """0, and tilts from far gentler than the run's extent to far steeper than its bulk."""
        extent, narrow = (
            max(self.top, 0) + self.spread + 1e-6 * self._bulk,
            min(self.spread, self._bulk),
        )
        least, most = (
            0.05 / (extent + abs(self._mean)),
            max(4e6 / extent, min(256 / narrow, 1e13 / extent)),
        )
        usual = round_up(min(most, 4 * math.sqrt(depth) / narrow), 1)
        # Only bounded losses need the steepest tilts, and those are not sensitive to the order.
        steep = usual * 2.0 ** np.arange(1, math.log2(most / usual) + 1)
        return np.concatenate([[0.0], _powers(min(least, usual), usual, 2), steep])

    def table(self, reach: float) -> Table:
        """With losses above `reach` counted as that."""
        return self._table(reach) if reach < self.top else self._whole

    def _table(self, reach: float) -> Table:
        top = round_up(max(min(reach, self.top), self._bulk), 8)
        count = min(int(2 * math.log2(top / self._bulk)), _MOST_BANDS)
        ceilings = np.append(top * 2.0 ** (np.arange(-count, 0) / 2), math.inf)
        return Table.of(self._outlines, self._orders, ceilings, reach)

    def _log_finite(self, delta: float) -> float:
        return math.log(max(delta - self.escaping, delta * 1e-15))

    def chernoff_epsilon(self, delta: float) -> float:
        """A valid upper bound on epsilon."""
        if delta <= self.escaping:
            return math.inf
        if self._distance * (1 + 1e-9) <= delta:  # deltas at epsilon 0 add up at most
            return 0.0
        orders, logs = self._orders[1:], self._whole.chernoff[:, -1]
        # Far more than the round-off of a step's log moment, at its size and at its terms'.
        slack = 1e-11 * (np.abs(logs) + self.steps * (1 + orders * self._largest) + 1e3)
        epsilons = (logs + slack - math.log(delta - self.escaping)) / orders
        return max(0.0, float(np.fmin.reduce(epsilons, initial=math.inf)))

    def holds(self, epsilon: float, delta: float) -> bool:
        """True only if the run surely has that guarantee."""
        best = (self._whole.chernoff[:, -1] - self._orders[1:] * epsilon).argmin()
        bound = log_delta_bound(self._outlines, epsilon, float(self._orders[1 + best]))
        return delta > self.escaping and bound < math.log(delta - self.escaping)

    @property
    def _largest(self) -> float:
        return max(float(np.abs(outline.points).max()) for outline, _ in self._outlines)

    def aim_at_delta(self, delta: float) -> Aim:
        log_delta = self._log_finite(delta)
        aim = self._aim_at_level(log_delta)
        return self._aim_at_level(log_delta) if self._zoom(aim) else aim

    def aim_at_epsilon(self, epsilon: float) -> Aim:
        epsilon = min(epsilon, self._aim_at_level(LEAST_LOG_DELTA).high)
        # Far below the mean, delta is 1, and a test with a nearer threshold shows it as well.
        if self._mean > 30 * self.spread > 1:
            epsilon = max(epsilon, self._mean - 30 * self.spread)
        aim = self._aim_at(epsilon)
        return self._aim_at(epsilon) if self._zoom(aim) else aim

    def _aim_at_level(self, log_delta: float) -> Aim:
        # Each band gets an even share of delta, so that `high` is a bound on their sum.
        shared = log_delta - math.log(len(self._whole.ceilings))
        levels = np.array([min(log_delta + _CHERNOFF_EXCESS, log_delta / 3), shared, log_delta])
        epsilons = (self._whole.chernoff - levels[:, None, None]) / self._orders[1:, None]
        least = epsilons.min(1)
        epsilon, high = np.minimum(least[:2, :-1].max(-1), least[::2, -1])
        order = self._orders[1 + epsilons[1, :, least[1, :-1].argmax()].argmin()]
        return Aim(max(float(epsilon), 0.0), max(float(high), 0.0), log_delta, float(order))

    def _aim_at(self, epsilon: float) -> Aim:
        logs = self._whole.chernoff - self._orders[1:, None] * epsilon
        least = logs.min(0)
        log_delta = min(np.logaddexp.reduce(least[:-1]), least[-1]) - _CHERNOFF_EXCESS
        order = self._orders[1 + logs[:, least[:-1].argmax()].argmin()]
        return Aim(epsilon, epsilon, max(float(log_delta), LEAST_LOG_DELTA), float(order))

    def _zoom(self, aim: Aim) -> bool:
        """Add orders near the aim's if the moments bend sharply there, as in a heavy tail."""
        index = int(np.searchsorted(self._orders, aim.order))
        around = slice(index - 1, index + 2)
        orders, totals = self._orders[around], self._whole.totals[around, -1]
        if len(orders) < 3:
            return False
        rises, steps = np.diff(totals), np.diff(orders)
        if not rises[1] - rises[0] * steps[1] / steps[0] > _SHARP_BEND:
            return False
        known = len(self._orders)
        self._orders = np.union1d(self._orders, _powers(aim.order / 2, aim.order * 1.5, self._fine))
        if len(self._orders) > known:
            self._whole = self._table(math.inf)
        return len(self._orders) > known

    def setback(self, log_chance: float) -> float:
        """How far below 0 the other steps' losses can add up, but for that chance."""
        orders = np.append(1.0, self._orders[self._orders > 1][::2])
        totals = np.zeros(len(orders))
        for outline, counts in self._outlines:
            exponents = outline.log_masses - orders[:, None, None] * outline.points
            moments = np.log(np.exp(exponents).sum(-1))
            totals += np.maximum(moments, 0) @ counts
        return float(np.fmin.reduce((totals - log_chance) / orders, initial=-log_chance))


def _powers(least: float, most: float, per_octave: int) -> Array:
    first, last = (round(math.log2(value) * per_octave) for value in (least, most))
    return 2.0 ** (np.arange(first, last + 1) / per_octave)


def _statistics(outline: Outline) -> Array:
    """Per row: mean, variance, a usual loss squared, mean |loss|, delta(0), escape hazard."""
    masses, points = np.exp(outline.log_masses), outline.points
    mean = (masses * points).sum(-1)
    variance = (masses * (points - mean[:, None]) ** 2).sum(-1)
    usual = (masses * np.minimum(np.abs(points), 1)).sum(-1)
    hazard = -np.log1p(-np.exp(np.minimum(outline.log_escaping, 0)))
    travel = (masses * np.abs(points)).sum(-1)
    distance = hazard - (masses * np.expm1(-np.maximum(points, 0))).sum(-1)
    return np.array([mean, variance, usual**2, travel, distance, hazard])
