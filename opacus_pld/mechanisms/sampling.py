"""Poisson sampling: P becomes rest * Q + sum_j weight_j * P_j, with the example absent in Q."""

import torch
from torch import Tensor

from opacus_pld.mechanisms.pair import NOTHING, ROUNDOFF


def log_sum(terms: Tensor) -> Tensor:
    """logsumexp over the components, which is free for the usual single one."""
    return terms[0] if len(terms) == 1 else terms.logsumexp(0)


def spread_error(log_shares: Tensor, errors: Tensor) -> Tensor:
    """Bounds the error in the log of a sum, from its terms' log shares and errors in log.

    log(1 + s (e^x - 1)) <= x min(1, s e^x), and the terms' effects add at most.
    """
    return (errors * (log_shares + errors).clamp_(max=0).exp_()).sum(0)


def mixed_loss(log_rest: Tensor, terms: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """log(rest + sum_j e^terms_j) and its error. A term is log(weight_j P_j / Q)."""
    loss = torch.logaddexp(log_rest, log_sum(terms))
    error = spread_error(terms - loss, errors + ROUNDOFF * terms.abs())
    return loss, error + ROUNDOFF * (loss.abs() + _rest_size(log_rest, loss))


def unmixed_loss(log_rest: Tensor, loss: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """log(e^loss - rest), the derivative of the loss by it, and its error seen in the loss."""
    slope = torch.expm1((log_rest - loss).clamp_(max=0)).neg_()
    log_slope = slope.log().clamp_(min=NOTHING)
    size = loss.abs() + _rest_size(log_rest, loss) + slope * (1 - log_slope)
    return loss + log_slope, slope, ROUNDOFF * size


def _rest_size(log_rest: Tensor, loss: Tensor) -> Tensor:
    """How much the rounding of log_rest can move the loss: nothing at sample rate 1."""
    return -log_rest * (log_rest - loss).clamp_(max=0).exp_()
