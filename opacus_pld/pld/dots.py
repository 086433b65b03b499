"""Where the dots go: dense where a step is likely to land, given that the run reaches epsilon."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from opacus_pld.mechanisms.batch import Array, Batch
from opacus_pld.pld.outline import Outline
from opacus_pld.pld.plan import Plan
from opacus_pld.pld.survey import Aim, round_up


def demand(batch: Batch, outline: Outline, plan: Plan, aim: Aim, scale: float) -> Array:
    """For each cell between landmarks, its width squared times the steps expected in it, per row.

    Cut in m, a cell adds a quarter of that over m^2 to the two sides' difference in variance.
    """
    counts = batch.counts
    if batch.blend:
        first, rows = batch.blend.first, len(outline.landmarks)
        counts = (np.bincount(first, counts, rows) + np.bincount(first + 1, counts, rows)) / 2
    landmarks = np.minimum(outline.landmarks, plan.reach)
    starts, ends, log_masses = landmarks[:, :-1], landmarks[:, 1:], outline.cell_log_masses
    # In a heavy tail, one step alone may carry the run to epsilon.
    alone = np.exp(log_masses - aim.log_delta * np.minimum(ends / scale, 1))
    visits = np.minimum(counts[:, None] * alone, 1)
    for part in plan.resolved:
        exponents = log_masses + part.piece.order * ends
        exponents[starts > part.piece.ceiling] = -math.inf
        tilted = np.exp(exponents - exponents.max(-1, keepdims=True, initial=-math.inf))
        visits = np.fmax(visits, tilted * (counts[:, None] / tilted.sum(-1, keepdims=True)))
    widths = ends - starts
    weights: Array = (np.maximum(visits, 1e-100) * widths**2).mean(0)
    return weights


def share_out(
    demands: Sequence[Array], rows: Sequence[int], most_dots: Sequence[int], variance: float
) -> list[NDArray[np.int64]]:
    """Into how many to cut each cell, for that difference in variance with the fewest dots."""
    roots = [np.cbrt(each) for each in demands]
    total = sum(count * float(root.sum()) for count, root in zip(rows, roots, strict=True))
    density = round_up(math.sqrt(total / (4 * variance)) + 1e-100, 4)
    return [
        np.ceil(root * min(density, most / (root.sum() + 1e-100))).astype(np.int64)
        for root, most in zip(roots, most_dots, strict=True)
    ]
