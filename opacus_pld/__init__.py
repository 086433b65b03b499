"""A privacy accountant for Opacus with certified bounds on epsilon."""

from opacus_pld.errors import BudgetExceededError, PrecisionWarning
from opacus_pld.mechanisms.base import Mechanism
from opacus_pld.mechanisms.discrete import EpsilonDelta
from opacus_pld.mechanisms.gaussian import Gaussian
from opacus_pld.mechanisms.laplace import Laplace
from opacus_pld.pld.bounds import Bounds

__all__ = [
    "Bounds",
    "BudgetExceededError",
    "EpsilonDelta",
    "Gaussian",
    "Laplace",
    "Mechanism",
    "PrecisionWarning",
]
