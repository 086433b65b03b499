"""Where the dots go: dense where a step is likely to land, given that the run reaches epsilon."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from opacus_pld.mechanisms.batch import Batch
from opacus_pld.mechanisms.pair import NOTHING, Array
from opacus_pld.pld.invert import log_chernoff_factor
from opacus_pld.pld.outline import Outline
from opacus_pld.pld.plan import Plan
from opacus_pld.pld.survey import Aim, round_up


class Demand(NamedTuple):
    """What a batch asks for, in each cell between its landmarks.

    Cut in m, a cell of width w adds (w / m)^2 / 4 to the two sides' difference in variance, for
    each step that lands in it.
    """

    rows: int
    usual: Array  # cube root of w^2 times the steps expected there, per row
    rare: Array  # w, where one step might land and decide the outcome; less where it hardly can


def demand(batch: Batch, outline: Outline, plan: Plan, aim: Aim) -> Demand:
    counts, rows = batch.counts, len(outline.landmarks)
    if batch.blend:
        first = batch.blend.first
        counts = (np.bincount(first, counts, rows) + np.bincount(first + 1, counts, rows)) / 2
    landmarks = np.minimum(outline.landmarks, plan.reach)
    starts, ends = landmarks[:, :-1], landmarks[:, 1:]
    usual = rare = np.full_like(ends, 1e-100)
    for part in plan.resolved:
        order = part.piece.order
        exponents = np.where(
            starts > part.piece.ceiling + outline.base, NOTHING, outline.cell_log_masses
        )
        exponents += order * ends
        exponents -= exponents.max(-1, keepdims=True, initial=NOTHING)
        tilted = np.exp(exponents)
        scale = counts[:, None] / tilted.sum(-1, keepdims=True)
        usual = np.fmax(usual, tilted * scale)
        # A Chernoff bound on the chance that the other steps make up the rest, over delta.
        odds = part.log_moment - order * np.maximum(aim.epsilon, ends - aim.high + aim.epsilon)
        odds += log_chernoff_factor(order) - aim.log_delta
        rare = np.fmax(rare, np.exp(exponents + odds) * scale)
    widths = ends - starts
    rare = widths * np.cbrt(np.minimum(rare * rows, 1))
    return Demand(rows, np.cbrt((usual * widths**2).mean(0)), rare.max(0))


def share_out(
    demands: Sequence[Demand], most_dots: Sequence[int], variance: float
) -> list[NDArray[np.int64]]:
    """Into how many to cut each cell, for that difference in variance with the fewest dots."""
    total = sum(each.rows * float(each.usual.sum()) for each in demands)
    density = round_up(math.sqrt(total / (4 * variance)) + 1e-100, 4)
    rare_density = round_up(math.sqrt(0.5 / variance), 4)
    cuts = []
    for each, most in zip(demands, most_dots, strict=True):
        parts = np.maximum(each.usual * density, each.rare * rare_density)
        cuts.append(np.ceil(parts * (most / max(parts.sum(), most))).astype(np.int64))
    return cuts


def subdivide(landmarks: Array, parts: NDArray[np.int64]) -> Array:
    """The landmarks, with each cell between them cut in `parts` equal ones."""
    cell = np.repeat(np.arange(len(parts)), parts)
    share = (np.arange(len(cell)) - (parts.cumsum() - parts)[cell]) / parts[cell]
    dots = np.hstack([landmarks[:, cell] + np.diff(landmarks)[:, cell] * share, landmarks[:, -1:]])
    return np.maximum.accumulate(dots, -1)
