"""The package's own exception and warning."""


class PrecisionWarning(UserWarning):
    """The bounds are valid, but further apart than the tolerance asks."""


class BudgetExceededError(RuntimeError):
    """The step or release would overspend the budget, so it was not logged."""
