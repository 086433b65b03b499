"""The lower convex hull of points with rising x."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from opacus_pld.mechanisms.pair import Array


def lower_hull(x: Array, y: Array) -> NDArray[np.intp]:
    """The indices of the corners: an isotonic regression of the slopes pools the rest away."""
    if len(x) < 3:
        return np.arange(len(x))
    widths = np.diff(x)
    slopes = np.clip(np.diff(y) / widths, -1e306, 1e306)
    return np.asarray(isotonic_regression(slopes, weights=widths).blocks, dtype=np.intp)
