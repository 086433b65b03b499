"""Choose the tilts, the period and the blur. Any choice is valid; these make the bounds meet."""

import math
from typing import NamedTuple

import numpy as np

from opacus_pld.mechanisms.batch import Array
from opacus_pld.pld.factor import Piece
from opacus_pld.pld.invert import log_chernoff_factor
from opacus_pld.pld.kernels import Blurred
from opacus_pld.pld.survey import Aim, Survey, Table, round_up
from opacus_pld.pld.transform import fast_size

_MOST_PIECES = 8
_BLUR_SHARE = 0.25  # of the gap between the bounds; the dots get the rest


class Part(NamedTuple):
    """A piece, and what the survey expects of it."""

    piece: Piece
    log_bound: float  # its Chernoff bound at the aim, over the aim's delta
    slope: float  # of -log delta
    period: float
    log_moment: float


class Plan(NamedTuple):
    parts: list[Part]
    reach: float  # no dot lies above it
    noise: float  # the relative error in delta that each source of error may cause

    @classmethod
    def of(cls, survey: Survey, aim: Aim, noise: float, reach: float) -> "Plan":
        table = survey.table(reach)
        # Round-off is relative to a piece's Chernoff bound, so that must not be far above delta.
        most_log_bound = math.log(min(max(noise * 1e10 / math.sqrt(survey.steps), 30), 1e6))
        parts: list[Part] = []
        top = len(table.ceilings) - 1
        while top >= 0:
            limit = most_log_bound if len(parts) < _MOST_PIECES - 1 else math.inf
            part, top = _next_part(table, top, aim, math.log(noise), limit)
            parts.append(part)
        return cls(parts, reach, noise)

    @property
    def resolved(self) -> list[Part]:
        """The parts that need more than their Chernoff bound, the largest first."""
        ranked = sorted(self.parts, key=lambda part: -part.log_bound)
        return ranked[:1] + [part for part in ranked[1:] if part.log_bound > math.log(self.noise)]

    @property
    def noise_floors(self) -> dict[Piece, float]:
        log_noise = math.log(self.noise)
        return {part.piece: math.exp(min(log_noise - part.log_bound, 0)) for part in self.parts}

    @property
    def period(self) -> float:
        return round_up(max(part.period for part in self.resolved), 4)

    def variance(self, gap: float) -> float:
        """The added variance of the summed loss that moves epsilon by `gap`."""
        weights = np.exp(np.minimum([part.log_bound for part in self.resolved], 0))
        slopes = np.array([part.slope for part in self.resolved])
        return 2 * gap / (1 + max(slopes[0], float((weights * slopes).max())))

    def dots_variance(self, gap: float) -> float:
        return (1 - _BLUR_SHARE) * self.variance(gap)

    def kernel(self, gap: float, most_bins: int) -> Blurred:
        order = max(part.piece.order for part in self.resolved)
        # Each side pays for the blur once. Beyond the caps, the lower side's test breaks down.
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
    table: Table, top: int, aim: Aim, log_noise: float, most_log_bound: float
) -> tuple[Part, int]:
    """The widest piece under the ceiling `top` whose bound is small enough, and the next `top`."""
    orders = table.orders[1:]
    moments = table.pieces(top)
    moments[np.isnan(moments) | (moments < -1e100)] = -1e100
    tilted = moments[1:] - (orders * aim.epsilon + aim.log_delta)[:, None]
    bounds = tilted + log_chernoff_factor(orders)[:, None]
    best = bounds.min(0)
    band = int(np.argmax(best <= max(most_log_bound, best[-1] + 1)))

    tilted, bounds = tilted[:, band], bounds[:, band]
    heights = tilted - np.log(orders * (1 + orders))
    saddle = int(heights.argmin())
    if best[band] < log_noise:  # negligible, at the gentlest tilt that shows it
        usable = np.arange(len(orders)) == np.argmax(bounds < log_noise)
    else:
        usable = heights <= heights[saddle] + 2
    left = max(moments[0, band] - aim.log_delta - log_noise, 4) / orders
    index, steeper, period = _shortest_period(orders, usable, left, tilted - log_noise + 1)
    floor = float(table.ceilings[band - 1]) if band else -math.inf
    piece = Piece(floor, float(table.ceilings[top]), float(orders[index]), steeper)
    log_moment = float(table.totals[1 + index, top])
    return Part(piece, float(bounds[index]), float(orders[saddle]), period, log_moment), band - 1


def _shortest_period(
    orders: Array, usable: np.ndarray[tuple[int], np.dtype[np.bool_]], left: Array, excess: Array
) -> tuple[int, float, float]:
    """The usable order (by index) and the steeper order that let the least wrap around.

    `left` is the period that the left tail needs, and `excess` the log of a bound on the right.
    """
    choices = np.flatnonzero(usable)
    chosen = orders[choices, None]
    steps = orders - chosen
    right = np.where((steps > 0) & (orders <= 8 * chosen), np.maximum(excess, 1) / steps, math.inf)
    steeper = orders[right.argmin(-1)]
    needs = right.min(-1)
    # The steepest order has none above it; its tilt leaves no mass to the right anyway.
    steeper[needs == math.inf], needs[needs == math.inf] = 2 * orders[-1], 2 * left[-1]
    periods = np.maximum(needs, left[choices])
    pick = int(periods.argmin())
    return int(choices[pick]), float(steeper[pick]), float(periods[pick])
