"""A coarse look at a pair, from which the fine work is planned."""

import math
from typing import NamedTuple

import numpy as np
import torch

from opacus_pld.mechanisms.batch import Array
from opacus_pld.mechanisms.pair import Pair
from opacus_pld.pld.discretize import LOWER, UPPER, discretize


class Outline(NamedTuple):
    """The pair cut at its landmarks, a row each. The first three are a valid upper measure."""

    points: Array
    log_masses: Array
    log_escaping: Array
    landmarks: Array
    cell_log_masses: Array  # between the landmarks
    mean_excess: Array  # of the upper measure's mean loss over the lower's

    @classmethod
    def of(cls, pair: Pair, depth: float, detail: int, device: torch.device) -> "Outline":
        """`detail` cuts each cell between landmarks in that many."""
        dots = pair.landmarks(depth, device)
        if detail > 1:
            dots = torch.as_tensor(subdivide(dots.cpu().numpy(), detail), device=device)
        points, log_masses, beyond = (
            part.cpu().numpy() for part in discretize(pair, dots, math.inf)
        )
        means = (points * np.exp(log_masses)).sum(-1)
        return cls(
            points[UPPER, :, :-1],
            log_masses[UPPER, :, :-1],
            beyond[0],
            dots.cpu().numpy(),
            log_masses[LOWER, :, 1:-1],
            means[UPPER] - means[LOWER],
        )


def subdivide(landmarks: Array, parts: int | np.ndarray[tuple[int], np.dtype[np.int64]]) -> Array:
    """The landmarks, with each cell between them cut in `parts` equal ones."""
    widths = np.diff(landmarks)
    each = np.broadcast_to(parts, widths.shape[-1:])
    cell = np.repeat(np.arange(len(each)), each)
    share = (np.arange(len(cell)) - (each.cumsum() - each)[cell]) / each[cell]
    dots = np.hstack([landmarks[:, cell] + widths[:, cell] * share, landmarks[:, -1:]])
    return np.maximum.accumulate(dots, -1)
