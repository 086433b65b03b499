"""A coarse look at a pair, from which the fine work is planned."""

import math
from typing import NamedTuple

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

    @classmethod
    def of(cls, pair: Pair, depth: float, device: torch.device) -> "Outline":
        dots = pair.landmarks(depth, device)
        points, log_masses, beyond = (
            part.cpu().numpy() for part in discretize(pair, dots, math.inf)
        )
        return cls(
            points[UPPER, :, :-1],
            log_masses[UPPER, :, :-1],
            beyond[0],
            dots.cpu().numpy(),
            log_masses[LOWER, :, 1:-1],
        )
