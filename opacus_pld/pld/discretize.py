"""One step as two discrete measures of privacy loss, one on each side of the truth."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from opacus_pld.mechanisms.pair import NOTHING, ROUNDOFF, Cells, Pair

UPPER, LOWER = 0, 1


class Measures(NamedTuple):
    """In any composition, side UPPER gives a delta at least the step's, and LOWER at most."""

    points: Tensor  # (side, row, point)
    log_masses: Tensor
    # Outputs beyond the points, for each row: log of the UPPER side's mass at infinite loss, and
    # log P (rounded down) and log Q (up) of the LOWER side's outputs that accuse on their own.
    beyond: Tensor


def mass_slack(cells: Cells, log_masses: Tensor) -> Tensor:
    """Raising each log mass by this raises every tail sum to the truth or above.

    Delta is the mean of a rising function of the summed losses, so tail sums are all that count.
    """
    return (2 - log_masses).mul_(2 * ROUNDOFF).add_(cells.mass_error)


def upward_shares(cells: Cells, low: Tensor, high: Tensor) -> Tensor:
    """The share of each cell that Algorithm 1 gives to its upper end, rounded up.

    Splitting a cell (a, b] of loss l in the shares (1 - e^(a - l)) / (1 - e^(a - b)) and the
    rest keeps its P and Q masses. Each cut lies between `low` and `high`, ends included.
    """
    taken = torch.expm1(low[..., :-1] - (cells.loss + cells.loss_error))
    room = torch.expm1(high[..., :-1] - low[..., 1:])
    shares = torch.where(room < 0, taken / room * (1 + ROUNDOFF), 1.0)
    return shares.nan_to_num_(nan=1.0).clamp_(0, 1)


def cut_ranges(cells: Cells, dots: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest place of each cut, from -inf to inf."""
    far = torch.full_like(dots[..., :1], math.inf)
    near = -far
    error = cells.dot_error
    return torch.cat([near, dots - error, far], -1), torch.cat([near, dots + error, far], -1)


def split_cells(log_p: Tensor, shares: Tensor) -> Tensor:
    """The log mass at each dot, and last at infinity, when `shares` of the cells go up."""
    log_masses = shares.log().add_(log_p)
    kept = shares[..., 1:].neg().log1p_().add_(log_p[..., 1:])
    log_masses[..., :-1] = torch.logaddexp(log_masses[..., :-1], kept)
    return log_masses.clamp_(min=NOTHING)


def discretize(pair: Pair, dots: Tensor, reach: float) -> Measures:
    """Connect the dots from above; from below, merge each cell into one output.

    Merging is post-processing, so the lower side is a real attack: add up the cells' losses and
    compare with a threshold. A last cell beyond `reach`, or beyond Q, accuses on its own.
    """
    cells = pair.cells(dots)
    low, high = cut_ranges(cells, dots)
    slack = mass_slack(cells, cells.log_p)
    most_p, least_p = cells.log_p + slack, cells.log_p - slack
    split = split_cells(most_p, upward_shares(cells, low, high))
    escaping = split[..., -1].clone()
    split[..., -1] = NOTHING

    # Lowering a loss is safe, so an unknown one goes to its cell's lower end, or is dropped.
    merged = torch.fmax(cells.loss - cells.loss_error, low[..., :-1])
    accusing = (merged[..., -1] >= reach * (1 - 1e-9)) | (cells.log_q[..., -1] < NOTHING / 2)
    last_q = cells.log_q[..., -1:]
    most_q = last_q + (2 - last_q) * (2 * ROUNDOFF) + cells.mass_error[..., -1:]
    accused = torch.where(accusing, torch.stack([least_p[..., -1], most_q[..., 0]]), NOTHING)
    least_p[..., -1].masked_fill_(accusing, NOTHING)
    lost = merged < NOTHING / 2
    least_p.masked_fill_(lost, NOTHING)

    tops = torch.cat([high[..., 1:-1], high[..., -2:-1]], -1)
    merged = torch.where(lost, tops, torch.minimum(merged, tops))
    return Measures(
        torch.stack([tops, merged]),
        torch.stack([split, least_p]),
        torch.cat([escaping[None], accused]),
    )
