"""One step as two discrete measures of privacy loss, one on each side of the truth."""

from typing import NamedTuple

import numpy as np

from opacus_pld.mechanisms.pair import NOTHING, ROUNDOFF, Array, Cells, log_add, with_ends

UPPER, LOWER = 0, 1


class Measures(NamedTuple):
    """In any composition, side UPPER gives a delta at least the step's, and LOWER at most."""

    points: Array  # (side, row, point)
    log_masses: Array
    # Outputs beyond the points, for each row: log of the UPPER side's mass at infinite loss, and
    # log P (rounded down) and log Q (up) of the LOWER side's outputs that accuse on their own.
    beyond: Array


def mass_slack(cells: Cells) -> Array:
    """Raising each log mass by this raises every tail sum to the truth or above.

    Delta is the mean of a rising function of the summed losses, so tail sums are all that count.
    """
    return (2 - cells.log_p) * (2 * ROUNDOFF) + cells.mass_error


def upward_shares(cells: Cells, low: Array, high: Array) -> Array:
    """The share of each cell that Algorithm 1 gives to its upper end, rounded up.

    Splitting a cell (a, b] of loss l in the shares (1 - e^(a - l)) / (1 - e^(a - b)) and the
    rest keeps its P and Q masses. Each cut lies between `low` and `high`, ends included.
    """
    taken = np.expm1(low[:, :-1] - (cells.loss + cells.loss_error))
    room = np.expm1(high[:, :-1] - low[:, 1:])
    shares = np.where(room < 0, taken / room * (1 + ROUNDOFF), 1.0)
    return np.asarray(np.maximum(np.fmin(shares, 1), 0))


def cut_ranges(cells: Cells, dots: Array) -> tuple[Array, Array]:
    """The least and the greatest place of each cut, from -inf to inf."""
    return with_ends(dots - cells.dot_error), with_ends(dots + cells.dot_error)


def split_cells(log_p: Array, shares: Array) -> Array:
    """The log mass at each dot, and last at infinity, when `shares` of the cells go up."""
    log_masses: Array = np.maximum(np.log(shares) + log_p, NOTHING)
    log_masses[:, :-1] = log_add(log_masses[:, :-1], np.log1p(-shares[:, 1:]) + log_p[:, 1:])
    return log_masses


def discretize(cells: Cells, dots: Array, reach: float) -> Measures:
    """Connect the dots from above; from below, merge each cell into one output.

    Merging is post-processing, so the lower side is a real attack: add up the cells' losses and
    compare with a threshold. A last cell beyond `reach`, or beyond Q, accuses on its own.
    """
    low, high = cut_ranges(cells, dots)
    slack = mass_slack(cells)
    points, log_masses = np.empty((2, 2, *slack.shape))
    log_masses[UPPER] = split_cells(cells.log_p + slack, upward_shares(cells, low, high))
    log_masses[LOWER] = cells.log_p - slack
    points[UPPER, :, :-1], points[UPPER, :, -1] = high[:, 1:-1], high[:, -2]

    # Lowering a loss is safe, so an unknown one goes to its cell's lower end, or is dropped.
    merged = np.fmax(cells.loss - cells.loss_error, low[:, :-1])
    lost = merged < NOTHING / 2
    points[LOWER] = np.where(lost, points[UPPER], np.minimum(merged, points[UPPER]))

    last_q = cells.log_q[:, -1]
    accusing = (merged[:, -1] >= reach * (1 - 1e-9)) | (last_q < NOTHING / 2)
    most_q = last_q + (2 - last_q) * (2 * ROUNDOFF) + cells.mass_error[:, -1]
    beyond = np.array([*log_masses[:, :, -1], most_q])
    beyond[1:, ~accusing] = NOTHING
    lost[:, -1] |= accusing
    log_masses[LOWER][lost] = log_masses[UPPER, :, -1] = NOTHING
    return Measures(points, log_masses, beyond)
