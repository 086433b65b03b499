"""Poisson sampling: P becomes rest * Q + sum_j weight_j * P_j, with the example absent in Q."""

import numpy as np

from opacus_pld.mechanisms.pair import NOTHING, ROUNDOFF, Array, log_add


def log_sum(terms: Array) -> Array:
    """logsumexp over the components, which is free for the usual single one."""
    peak: Array = terms[0]
    if len(terms) > 1:
        peak = terms.max(0)
        peak += np.log(np.exp(terms - peak).sum(0))
    return peak


def spread_error(log_shares: Array, errors: Array) -> Array:
    """Bounds the error in the log of a sum, from its terms' log shares and errors in log.

    log(1 + s (e^x - 1)) <= x min(1, s e^x), and the terms' effects add at most.
    """
    effects: Array = errors * np.exp(np.minimum(log_shares + errors, 0))
    return np.asarray(effects[0] if len(effects) == 1 else effects.sum(0))


def mixed_loss(log_rest: Array | float, terms: Array, errors: Array) -> tuple[Array, Array]:
    """log(rest + sum_j e^terms_j) and its error. A term is log(weight_j P_j / Q)."""
    loss = log_add(log_rest, log_sum(terms))
    error = spread_error(terms - loss, errors + ROUNDOFF * np.abs(terms))
    # The rounding of log_rest counts by its share of the sum: not at all at sample rate 1.
    return loss, error + ROUNDOFF * (np.abs(loss) - 2 * log_rest * np.exp(log_rest - loss))


def unmixed_loss(log_rest: Array | float, loss: Array) -> tuple[Array, Array, Array]:
    """log(e^loss - rest), the derivative of the loss by it, and its error seen in the loss."""
    log_share = np.minimum(log_rest - loss, 0)
    slope = -np.expm1(log_share)
    log_slope = np.maximum(np.log(slope), NOTHING)
    size = np.abs(loss) - log_rest * np.exp(log_share) + slope * (1 - log_slope)
    return loss + log_slope, slope, ROUNDOFF * size
