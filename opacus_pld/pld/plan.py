"""Choose the tilts, the period and the blur. Any choice is valid; these make the bounds meet."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opacus_pld.pld.factor import Piece
from opacus_pld.pld.kernels import Blurred
from opacus_pld.pld.parts import Part, cut_into_parts
from opacus_pld.pld.survey import Aim, Survey, round_up
from opacus_pld.pld.transform import fast_size

_ROUND_OFF = 4e-12  # about what the allowance comes to, relative to a Chernoff bound
_BLUR_SHARE = 0.5  # of the gap between the bounds; the dots get the rest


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
        return cls(cut_into_parts(table, aim, noise, limits), survey.steps, reach, noise)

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
        # The highest frequency lies this many deviations out in the blur's damping.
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
