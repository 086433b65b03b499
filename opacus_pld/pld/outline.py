"""A coarse look at a pair, from which the fine work is planned."""

import math
from typing import NamedTuple

from opacus_pld.mechanisms.pair import Array, Pair
from opacus_pld.pld.discretize import UPPER, discretize


class Outline(NamedTuple):
    """The pair cut at its landmarks, a row each. The first three are a valid upper measure."""

    points: Array
    log_masses: Array
    log_escaping: Array
    landmarks: Array
    cell_log_masses: Array  # between the landmarks

    @classmethod
    def of(cls, pair: Pair, depth: float) -> "Outline":
        dots = pair.landmarks(depth)
        cells = pair.cells(dots)
        points, log_masses, beyond = discretize(cells, dots, math.inf)
        upper = points[UPPER, :, :-1], log_masses[UPPER, :, :-1], beyond[0]
        return cls(*upper, dots, cells.log_p[:, 1:-1].copy())
