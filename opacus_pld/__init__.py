"""A privacy accountant for Opacus with certified bounds on epsilon."""

from opacus_pld.errors import BudgetExceededError, PrecisionWarning

__all__ = ["BudgetExceededError", "PrecisionWarning"]
