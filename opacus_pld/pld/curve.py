"""Bounds on the hockey-stick curve delta(epsilon) of one direction, near a point of interest."""

import math
from typing import NamedTuple

import numpy as np

from opacus_pld.mechanisms.pair import Array
from opacus_pld.pld.bounds import Bounds

_OUTWARD = 2.0**-44  # outdoes the rounding of the thresholds, and of the formulas here
_INFINITE = 1e150  # an epsilon this large comes from the log of no mass


class UpperCurve(NamedTuple):
    """delta(thresholds) <= deltas, which fall. Delta is convex in e^epsilon, so chords hold too."""

    thresholds: Array
    deltas: Array

    def epsilon(self, delta: float) -> float:
        index = int(np.count_nonzero(self.deltas > delta))
        if index == len(self.deltas):
            return math.inf
        end = epsilon = float(self.thresholds[index])
        if index:
            before, after = self.deltas[index - 1 : index + 1]
            back = (delta - after) / (before - after) * (1 - _OUTWARD)
            epsilon += math.log1p(back * math.expm1(self.thresholds[index - 1] - end))
        return epsilon + _OUTWARD * (abs(end) + abs(epsilon))

    def delta(self, epsilon: float) -> float:
        epsilon -= _OUTWARD * abs(epsilon)
        index = int(np.searchsorted(self.thresholds, epsilon, "right"))
        if index in (0, len(self.deltas)):
            return float(self.deltas[-1]) if index else 1.0
        start, end = self.thresholds[index - 1 : index + 1]
        before, after = self.deltas[index - 1 : index + 1]
        back = math.expm1(epsilon - end) / math.expm1(start - end)
        return min(1.0, float(after + back * (before - after)) * (1 + _OUTWARD))


class LowerCurve(NamedTuple):
    """Tests: delta(epsilon) >= deltas - expm1(epsilon - thresholds) slopes, for every epsilon.

    A slope is e^threshold times the test's Q mass, known between `least` and `most`. One more
    test, which has no threshold, has the masses `sure_p` and exp(`sure_log_q`).
    """

    thresholds: Array
    deltas: Array
    least: Array
    most: Array
    sure_p: float
    sure_log_q: float

    def epsilon(self, delta: float) -> float:
        spare = self.deltas - delta
        moves = np.log1p(spare / np.where(spare > 0, self.most, self.least))
        lines = self.thresholds + moves - _OUTWARD * (np.abs(self.thresholds) + np.abs(moves))
        epsilon = float(np.fmax.reduce(lines, initial=-math.inf))
        if self.sure_p > delta:
            log_spare = math.log(self.sure_p - delta)
            sure = log_spare - self.sure_log_q + _OUTWARD * (log_spare + self.sure_log_q)
            epsilon = max(epsilon, sure if sure < _INFINITE else math.inf)
        return epsilon

    def delta(self, epsilon: float) -> float:
        epsilon += _OUTWARD * abs(epsilon)
        growth = np.expm1(epsilon - self.thresholds)
        costs = growth * np.where(growth > 0, self.most, self.least)
        lines = self.deltas - costs - _OUTWARD * np.abs(costs)
        sure = self.sure_p - float(np.exp(epsilon + self.sure_log_q * (1 - _OUTWARD)))
        return min(float(np.fmax.reduce(lines, initial=max(sure, 0.0))), 1.0) * (1 - _OUTWARD)


class Curve(NamedTuple):
    lower: LowerCurve
    upper: UpperCurve
    shift: float = 0.0  # in epsilon, from where the survey expected the curve

    def epsilon(self, delta: float) -> Bounds:
        lower, upper = self.lower.epsilon(delta), self.upper.epsilon(delta)
        return Bounds(max(0.0, lower), math.inf if math.isnan(upper) else max(0.0, upper))

    def delta(self, epsilon: float) -> Bounds:
        return Bounds(self.lower.delta(epsilon), self.upper.delta(epsilon))
