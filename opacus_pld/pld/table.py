"""Log moments of a run, by the order of the tilt and by the largest loss of any one step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opacus_pld.mechanisms.pair import NOTHING, Array
from opacus_pld.pld.invert import log_chernoff_factor
from opacus_pld.pld.outline import Outline


@dataclass(frozen=True)
class Table:
    """The arrays are by (order, ceiling). A band is what lies between two ceilings."""

    orders: Array  # the first is 0
    ceilings: Array  # the last is inf
    totals: Array  # of the outcomes whose every step stays under the ceiling
    gains: Array  # of each total over the last, without cancellation

    @classmethod
    def of(
        cls, outlines: Sequence[tuple[Outline, Array]], orders: Array, ceilings: Array, reach: float
    ) -> "Table":
        """From outlines and their rows' counts, with losses above `reach` counted as that."""
        totals, gains = np.zeros((2, len(orders), len(ceilings)))
        for outline, counts in outlines:
            bands = _band_moments(outline, orders, ceilings, reach)
            running = np.logaddexp.accumulate(bands, -1)
            totals += counts @ running
            gains[:, 1:] += counts @ np.logaddexp(0, bands[..., 1:] - running[..., :-1])
        gains[:, 0] = math.inf
        return cls(orders, ceilings, totals, gains)

    def pieces(self, top: int) -> Array:
        """For each band up to `top`: the moments where the largest step is between the two."""
        gains = self.gains[:, top::-1].cumsum(-1)[:, ::-1]
        moments: Array = self.totals[:, top, None] + np.log(-np.expm1(-gains))
        return moments

    @cached_property
    def chernoff(self) -> Array:
        """Log Chernoff bounds on delta(0), by positive order: for each band, and last the whole."""
        bands = self.totals + np.log(-np.expm1(-self.gains))
        logs = np.hstack([bands, self.totals[:, -1:]])[1:]
        bounds: Array = logs + log_chernoff_factor(self.orders[1:, None])
        return bounds


def _band_moments(outline: Outline, orders: Array, ceilings: Array, reach: float) -> Array:
    """One step's log moments, by (order, row, band)."""
    rows = len(outline.points)
    bands = np.searchsorted(ceilings, np.minimum(outline.landmarks, reach) - outline.base)
    slots = (bands + len(ceilings) * np.arange(rows)[:, None]).ravel()
    starts = np.flatnonzero(np.append(True, slots[1:] != slots[:-1]))
    exponents = orders[:, None] * np.minimum(outline.points, reach).ravel()
    exponents += outline.log_masses.ravel()
    # logsumexp over each slot; np.logaddexp.reduceat is several times slower.
    peaks = np.maximum.reduceat(exponents, starts, -1)
    exponents -= np.repeat(peaks, np.append(starts[1:], len(slots)) - starts, -1)
    terms = np.exp(np.maximum(exponents, -700, out=exponents), out=exponents)
    moments = np.full((len(orders), rows * len(ceilings)), NOTHING)
    moments[:, slots[starts]] = peaks + np.log(np.add.reduceat(terms, starts, -1))
    return moments.reshape(len(orders), rows, -1)
