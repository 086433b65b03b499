"""From spectra back to delta(epsilon), with wrap-around and round-off on the safe side."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from opacus_pld.mechanisms.pair import ROUNDOFF, Array
from opacus_pld.pld.compose import Spectrum
from opacus_pld.pld.curve import Curve, LowerCurve, UpperCurve
from opacus_pld.pld.discretize import LOWER, UPPER
from opacus_pld.pld.kernels import Kernel
from opacus_pld.pld.transform import fast_size

_UNDERFLOW = 1e-306
_ADDING = 2.0**-40  # outdoes the round-off of adding the pieces and the hazards


class _Grid(NamedTuple):
    """One period of thresholds, and the place of the first in the output of the inverse FFT."""

    thresholds: Array
    first: int

    @classmethod
    def around(cls, centre: float, period: float, size: int) -> "_Grid":
        start = round(centre / period * size) - size // 2
        return cls((np.arange(size) + float(start)) * (period / size), start % size)

    def pick(self, values: Array) -> Array:
        return np.concatenate([values[..., self.first :], values[..., : self.first]], -1)

    def untilt(self, log_scale: float, order: float, side: int) -> Array:
        """exp(log_scale - order * threshold), rounded to the side."""
        largest = max(abs(self.thresholds[0]), abs(self.thresholds[-1]))
        margin = ROUNDOFF * (4 + abs(log_scale) + order * largest)
        factors: Array = np.exp(
            log_scale + (-margin if side == LOWER else margin) - order * self.thresholds
        )
        return factors


def log_chernoff_factor(order: Array | float) -> Array:
    """(1 - e^-x)+ <= exp(this + order * x) for all x."""
    return np.asarray(-order * np.log1p(1 / order) - np.log1p(order))


def invert(
    spectra: Sequence[Spectrum],
    hazards: Array,
    leak: float,
    kernel: Kernel,
    centres: Array,
    device: torch.device,
) -> Curve:
    """The curve over one period around each side's centre. `leak` comes off the lower side."""
    size = kernel.bins
    if not kernel.on_lattice:  # the highest frequency must not fold onto itself
        size = max(size // 2, *(fast_size(2 * spectrum.values.shape[-1]) for spectrum in spectra))
    above, below = (_Grid.around(float(centre), kernel.period, size) for centre in centres)
    escaping, sure_p = -np.expm1(-np.exp(hazards[:2]))
    sure_p = max(0.0, float(sure_p) * (1 - _ADDING) - leak)
    sure_log_q = float(hazards[2] if hazards[2] < -40 else np.log(-np.expm1(-np.exp(hazards[2]))))
    sure_log_q = min(sure_log_q * (1 - _ADDING) + _ADDING, 0.0)

    upper = np.full(size, escaping + _UNDERFLOW)
    sure = np.exp(below.thresholds + sure_log_q)
    lower = np.where(sure < sure_p, np.array([sure_p - sure, sure, sure]), 0.0)
    for spectrum in spectra:
        count = spectrum.values.shape[-1]
        terms = kernel.values(spectrum.piece.order, count) * spectrum.values[[UPPER, LOWER, LOWER]]
        on_device = torch.as_tensor(terms / kernel.period, device=device)
        tilted = torch.fft.irfft(on_device, size, norm="forward").cpu().numpy()
        errors = spectrum.error * (2 / kernel.period) + _UNDERFLOW  # of the kernel
        upper += _piece_above(spectrum, above.pick(tilted[0]) + errors[UPPER], above)
        lower += _piece_below(spectrum, below.pick(tilted[1:]), errors[LOWER], below, kernel)

    deltas = np.minimum.accumulate(np.fmin(upper * (1 + _ADDING), 1))
    lower *= np.array([[1 - _ADDING], [1 - _ADDING], [1 + _ADDING]])
    lower[0] -= leak + _UNDERFLOW
    lower[2] += _UNDERFLOW
    return Curve(
        LowerCurve(below.thresholds, lower[0], lower[1], lower[2], sure_p, sure_log_q),
        UpperCurve(above.thresholds, deltas),
    )


def _piece_above(spectrum: Spectrum, tilted: Array, grid: _Grid) -> Array:
    """What wraps around is delta at other thresholds, so it only adds, and needs no allowance."""
    order = spectrum.piece.order
    chernoff = spectrum.shares[1, UPPER] * np.exp(log_chernoff_factor(order))
    untilt = grid.untilt(spectrum.log_moments[1, UPPER], order, UPPER)
    bound: Array = np.fmin(tilted, chernoff) * untilt
    return bound


def _piece_below(
    spectrum: Spectrum, tilted: Array, error: float, grid: _Grid, kernel: Kernel
) -> Array:
    """The rows `deltas`, `least` and `most` of a `LowerCurve`, for one piece."""
    order, steeper = spectrum.piece.order, spectrum.piece.high_order
    log_mass, _, log_high = (spectrum.log_moments + np.log(spectrum.shares))[:, LOWER]
    # P and e^t Q of the test are at most the mass, and at most the Chernoff bound. Summed over
    # the periods to the left and to the right, those are geometric series.
    log_high += kernel.blur**2 * steeper * (steeper + 1) / 2
    wrapped = grid.untilt(log_high + _log_series((steeper - order) * kernel.period), steeper, UPPER)
    wrapped += np.exp(log_mass + _log_series(order * kernel.period))

    log_scale = spectrum.log_moments[1, LOWER]
    small, large = grid.untilt(log_scale, order, LOWER), grid.untilt(log_scale, order, UPPER)
    slope_error = error * kernel.slope_ratio(order) + _UNDERFLOW
    deltas = (tilted[0] - error) * small - wrapped
    least = np.maximum((tilted[1] - slope_error) * small - wrapped, 0)
    most = (tilted[1] + slope_error) * large
    # A test may as well reject a whole piece.
    return np.where((deltas > 0) & (deltas < 1), np.array([deltas, least, most]), 0.0)


def _log_series(decay: float) -> float:
    """log(e^-decay + e^-2decay + ...), rounded up."""
    return -decay * (1 - _ADDING) - math.log(-math.expm1(-decay)) + _ADDING
