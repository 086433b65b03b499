"""A coarse look at a pair, from which the fine work is planned."""

from typing import NamedTuple

import numpy as np

from opacus_pld.mechanisms.pair import Array, Cells, Pair
from opacus_pld.pld.discretize import cells_of, connect_the_dots


class Outline(NamedTuple):
    """The pair cut at its landmarks, a row each. The first three are a valid upper measure."""

    points: Array
    log_masses: Array
    log_escaping: Array
    landmarks: Array
    cell_log_masses: Array  # between the landmarks
    base: float = 0.0  # see `Steps.base`

    @classmethod
    def both(cls, pair: Pair, depth: float) -> tuple["Outline", "Outline"]:
        """For (P, Q) and for (Q, P), which share their cells."""
        dots = pair.landmarks(depth)
        cells = cells_of(pair, dots)
        return cls._of(cells, dots), cls._of(cells.swapped(), -dots[:, ::-1])

    @classmethod
    def _of(cls, cells: Cells, dots: Array) -> "Outline":
        log_masses = connect_the_dots(cells, dots)
        points = dots + cells.dot_error
        log_masses, escaping, base = log_masses[:, :-1], log_masses[:, -1], 0.0
        if len(dots) == 1:
            rare = int(np.searchsorted(np.exp(log_masses[0, ::-1]).cumsum(), 0.01))
            base = max(0.0, float(points[0, -1 - min(rare, dots.size - 1)]))
        return cls(points, log_masses, escaping, dots, cells.log_p[:, 1:-1], base)
