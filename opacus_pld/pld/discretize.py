"""One step as two discrete measures of privacy loss, one on each side of the truth."""

from typing import NamedTuple

import numpy as np

from opacus_pld.mechanisms.pair import NOTHING, ROUNDOFF, Array, Cells, Pair, log_add, with_ends

UPPER, LOWER = 0, 1
_CHUNK = 2**16


class Measures(NamedTuple):
    """In any composition, side UPPER gives a delta at least the step's, and LOWER at most."""

    points: Array  # (side, row, point)
    log_masses: Array
    # Outputs beyond the points, for each row: log of the UPPER side's mass at infinite loss, and
    # log P (rounded down) and log Q (up) of the LOWER side's outputs that accuse on their own.
    beyond: Array


def cells_of(pair: Pair, dots: Array) -> Cells:
    """`pair.cells`, a stretch of dots at a time to bound the memory."""
    size, count = max(2, _CHUNK // pair.width), dots.shape[-1]
    if count <= size:
        return pair.cells(dots)
    parts = []
    for start in range(0, count, size):
        *cells, dot_error = pair.cells(dots[:, start : start + size + 1])
        inner = slice(1 if start else 0, None if start + size >= count else -1)
        parts.append([*(part[:, inner] for part in cells), dot_error[:, :size]])
    return Cells(*(np.concatenate(column, -1) for column in zip(*parts, strict=True)))


def mass_slack(cells: Cells) -> Array:
    """Raising each log mass by this raises every tail sum to the truth or above.

    Delta is the mean of a rising function of the summed losses, so tail sums are all that count.
    """
    slack: Array = (2 - cells.log_p) * (2 * ROUNDOFF) + cells.mass_error
    return slack


def connect_the_dots(cells: Cells, dots: Array) -> Array:
    """Algorithm 1: the log mass at each dot, and last at infinity, rounded towards higher losses.

    Giving the share (1 - e^(a - l)) / (1 - e^(a - b)) of a cell (a, b] of loss l to b, and the
    rest to a, keeps its P and Q masses. The masses belong at `dots + cells.dot_error` or above.
    """
    low, high = with_ends(dots - cells.dot_error), with_ends(dots + cells.dot_error)
    taken = np.expm1(low[:, :-1] - (cells.loss + cells.loss_error))
    room = np.expm1(high[:, :-1] - low[:, 1:])
    shares = np.maximum(np.fmin(np.where(room < 0, taken / room * (1 + ROUNDOFF), 1.0), 1), 0)
    log_p = np.minimum(cells.log_p + mass_slack(cells), 1)  # no true mass is above 1
    log_masses: Array = np.maximum(np.log(shares) + log_p, NOTHING)
    log_masses[:, :-1] = log_add(log_masses[:, :-1], np.log1p(-shares[:, 1:]) + log_p[:, 1:])
    return log_masses


def discretize(cells: Cells, dots: Array, reach: float) -> Measures:
    """Connect the dots from above; from below, merge each cell into one output.

    Merging is post-processing, so the lower side is a real attack: add up the cells' losses and
    compare with a threshold. A last cell beyond `reach`, or beyond Q, accuses on its own.
    """
    points, log_masses = np.empty((2, 2, *cells.loss.shape))
    log_masses[UPPER] = connect_the_dots(cells, dots)
    log_masses[LOWER] = cells.log_p - mass_slack(cells)
    points[UPPER, :, :-1] = dots + cells.dot_error
    points[UPPER, :, -1] = points[UPPER, :, -2]

    # Lowering a loss is safe, so an unknown one goes to its cell's lower end, or is dropped.
    merged = np.fmax(cells.loss - cells.loss_error, with_ends(dots - cells.dot_error)[:, :-1])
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
