"""Pairs with a few outputs, and the mechanism known only by its (epsilon, delta)."""

import math
from dataclasses import dataclass

import numpy as np

from opacus_pld import checks
from opacus_pld.mechanisms.base import Mechanism, PrivacyUnit
from opacus_pld.mechanisms.pair import NOTHING, ROUNDOFF, Array, Cells, Pair
from opacus_pld.mechanisms.sampling import log_sum


@dataclass(frozen=True)
class DiscretePair:
    """Outputs as (loss, log P, log Q). The loss may be infinite."""

    outputs: tuple[tuple[float, float, float], ...]
    guarantee: tuple[float, float]
    symmetric: bool

    @property
    def width(self) -> int:
        return len(self.outputs)

    def landmarks(self, depth: float) -> Array:
        losses = np.array([loss for loss, _, _ in self.outputs if math.isfinite(loss)] or [0.0])
        flank = 1e-12 * np.abs(losses) + 1e-30
        return np.unique([losses - flank, losses + flank])[None]

    def cells(self, dots: Array) -> Cells:
        loss, log_p, log_q = np.array(self.outputs).T[..., None]
        inside = (dots < loss).sum(-1, keepdims=True) == np.arange(dots.shape[-1] + 1)
        log_p, log_q = (
            log_sum(np.where(inside, np.maximum(masses, NOTHING), NOTHING))[None]
            for masses in (log_p, log_q)
        )
        # An output alone in its cell has its own loss, which is exact however small.
        alone = inside.sum(0) == 1
        merged = np.where(alone, np.where(inside, loss, 0.0).sum(0), log_p - log_q)
        error = ROUNDOFF * np.where(alone, np.abs(merged), 2 - log_p - log_q)
        return Cells(log_p, log_q, merged, error, np.zeros_like(error), ROUNDOFF * np.abs(dots))


@dataclass(frozen=True)
class EpsilonDelta(Mechanism, name="epsilon_delta"):
    """Any mechanism that is (epsilon, delta)-DP for adding or removing one example."""

    epsilon: float
    delta: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", checks.in_range("epsilon", self.epsilon, 0, 1e15))
        object.__setattr__(self, "delta", checks.probability("delta", self.delta))

    def _pair(self, unit: PrivacyUnit) -> Pair:
        """Randomized response that fails with probability delta (Kairouz, Oh, Viswanath 2015)."""
        if unit != PrivacyUnit():
            unit.refuse(self)
        epsilon, delta = self.epsilon, self.delta
        outputs = _revealing(delta, both_ways=True)
        if delta < 1:
            likely = math.log1p(-delta) - math.log1p(math.exp(-epsilon))
            outputs += ((epsilon, likely, likely - epsilon), (-epsilon, likely - epsilon, likely))
        return DiscretePair(outputs, guarantee=(epsilon, delta), symmetric=True)


def exposure_pair(log_missed: float, replaced: bool) -> Pair:
    """Shows the example unless the sample missed it, which has log probability `log_missed`."""
    shown = -math.expm1(log_missed)
    both_ways = replaced or log_missed == -math.inf
    outputs = _revealing(shown, both_ways)
    if log_missed > -math.inf:
        outputs += ((0.0, log_missed, log_missed) if replaced else (log_missed, log_missed, 0.0),)
    return DiscretePair(outputs, (math.inf if shown else 0.0, 0.0), symmetric=both_ways)


def _revealing(mass: float, both_ways: bool) -> tuple[tuple[float, float, float], ...]:
    """The outputs of infinite loss."""
    if mass == 0:
        return ()
    only_p, only_q = (math.inf, math.log(mass), -math.inf), (-math.inf, -math.inf, math.log(mass))
    return (only_p, only_q) if both_ways else (only_p,)
