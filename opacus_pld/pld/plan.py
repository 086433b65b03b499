"""Choose the tilts, the period and the blur. Any choice is valid; these make the bounds meet."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opacus_pld.mechanisms.pair import Array
from opacus_pld.pld.factor import Piece
from opacus_pld.pld.invert import log_chernoff_factor
from opacus_pld.pld.kernels import Blurred
from opacus_pld.pld.survey import Aim, Survey, Table, round_up
from opacus_pld.pld.transform import fast_size

_MOST_PIECES = 8
_ROUND_OFF = 4e-12
_LOOK_AHEAD = np.array([1, 2, 3, 4, 6, 9])[:, None]
_BLUR_SHARE = 0.5  # of the gap between the bounds; the dots get the rest


class Part(NamedTuple):
    """A piece, and what the survey expects of it."""

    piece: Piece
    log_bound: float  # its Chernoff bound at the aim, over the aim's delta
    log_weight: float  # the same at the best order
    slope: float  # of -log delta
    period: float
    log_moment: float


@dataclass(frozen=True)
class Plan:
    parts: list[Part]
    steps: float
    reach: float  # no dot lies above it
    noise: float  # the relative error in delta that each source of error may cause

    @classmethod
    def of(cls, survey: Survey, aim: Aim, noise: float, reach: float) -> "Plan":
        table = survey.table(reach)
        # Round-off is relative to a piece's Chernoff bound, so that must not be far above delta.
        round_off = _ROUND_OFF * (3 + (1 + table.orders[1:]) * survey.travel)
        limits = np.log(np.clip(noise / round_off, 30, 1e8))
        parts: list[Part] = []
        top = len(table.ceilings) - 1
        while top >= 0:
            last = len(parts) == _MOST_PIECES - 1
            part, top = _next_part(table, top, aim, math.log(noise), limits, last)
            parts.append(part)
        return cls(parts, survey.steps, reach, noise)

    @cached_property
    def resolved(self) -> list[Part]:
        """The parts that need more than their Chernoff bound, the largest first."""
        ranked = sorted(self.parts, key=lambda part: -part.log_weight)
        return ranked[:1] + [part for part in ranked[1:] if part.log_bound > math.log(self.noise)]

    @cached_property
    def noise_floors(self) -> dict[Piece, float]:
        log_noise = math.log(self.noise)
        return {part.piece: math.exp(min(log_noise - part.log_bound, 0)) for part in self.parts}

    @cached_property
    def period(self) -> float:
        return round_up(max(part.period for part in self.resolved), 4)

    def variance(self, gap: float) -> float:
        """The added variance of the summed loss that moves epsilon by `gap`."""
        slopes = [part.slope * math.exp(min(part.log_weight, 0)) for part in self.resolved]
        return 2 * gap / (1 + max(self.resolved[0].slope, *slopes))

    def dots_variance(self, gap: float, blur: float) -> float:
        """What the blur leaves of the variance; each side pays for it once, and for its grid."""
        return max(self.variance(gap) - 2.5 * blur**2, self.variance(gap) / 4)

    def kernel(self, gap: float, most_bins: int) -> Blurred:
        order = max(part.piece.order for part in self.resolved)
        # Beyond the caps, the lower side's test breaks down.
        blur = math.sqrt(min(_BLUR_SHARE * self.variance(gap) / 2, 0.25 / order, 0.1 / order**2))
        floor = max(min(self.noise_floors.values()), 1e-16)
        deviations = math.sqrt(2 * max(5, math.log(min(1, 2 * (1 + order) * blur) / floor)))
        span = math.ceil(2 * deviations) / 2 * self.period / math.pi
        bins = fast_size(min(max(span / blur, 32), most_bins * 0.67))
        return Blurred(self.period, bins, span / bins)


def tolerable_noise(aim: Aim, gap: float) -> float:
    """The relative error in delta that moves epsilon by a small part of `gap`."""
    return min(max(0.02 * gap * aim.order, 1e-13), 0.01)


def choose_reach(survey: Survey, aim: Aim, noise: float) -> float:
    """A loss so large that one step of it puts the sum above the aim, whatever the others do."""
    reach = 1.02 * max(aim.high, 0)
    if reach < survey.top:
        reach += survey.setback(math.log(noise) - 2)
    return round_up(reach, 8) if reach < survey.top else math.inf


def _next_part(
    table: Table, top: int, aim: Aim, log_noise: float, limits: Array, last: bool
) -> tuple[Part, int]:
    """The widest piece under the ceiling `top` that one tilt can serve, and the next `top`.

    The arrays are by (order, lowest band of the piece).
    """
    orders = table.orders[1:, None]
    moments = np.fmax(table.pieces(top), -1e100)[:, : 1 if last else None]
    tilted = moments[1:] - (orders * aim.epsilon + aim.log_delta)
    bounds = tilted + log_chernoff_factor(orders)
    heights = tilted - np.log(orders * (1 + orders))
    saddles = heights.argmin(0)
    left = np.maximum(moments[0] - aim.log_delta - log_noise, 4) / orders
    right, steeper = _right_needs(orders, np.maximum(tilted - log_noise + 1, 1), left[-1])
    # A gentler tilt than the saddle point's wraps less around, but leaves more round-off.
    usable = (bounds <= limits[:, None]) | (heights <= heights.min(0) + 1)
    periods = np.where(
        usable & (orders <= 1.5 * orders[saddles, 0]), np.maximum(left, right), math.inf
    )
    choices = (np.log(periods) + 0.03 * heights).argmin(0)

    columns = np.arange(len(choices))
    period, bound = periods[choices, columns], bounds[choices, columns]
    negligible = bounds.min(0) < log_noise
    if negligible[0]:  # at the gentlest tilt that shows it
        band, index = 0, int(np.argmax(bounds[:, 0] < log_noise))
    else:
        narrowest = np.count_nonzero(~negligible) - 1
        enough = max(
            period[narrowest], (-aim.log_delta - log_noise) / orders[saddles[narrowest], 0]
        )
        enough = 3 * period[narrowest] if aim.epsilon < enough / 8 else 4 * enough
        good = (bound <= np.maximum(limits[choices], bound[narrowest] + 1)) & (period <= enough)
        band = int(np.argmax(good))
        index = int(choices[band])
    floor = float(table.ceilings[band - 1]) if band else -math.inf
    piece = Piece(
        floor, float(table.ceilings[top]), float(orders[index, 0]), float(steeper[index, band])
    )
    slope, log_moment = float(orders[saddles[band], 0]), float(table.totals[1 + index, top])
    weight = float(bounds[saddles[band], band])
    return Part(
        piece, float(bounds[index, band]), weight, slope, float(period[band]), log_moment
    ), band - 1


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
