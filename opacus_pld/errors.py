"""The package's own exception and warning."""

import inspect


class PrecisionWarning(UserWarning):
    """The bounds are valid, but further apart than the tolerance asks."""


class BudgetExceededError(RuntimeError):
    """The step or release would overspend the budget, so it was not logged."""


def caller_level() -> int:
    """The `stacklevel` that points a warning at the first line outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "opacus_pld":
        frame, level = frame.f_back, level + 1
    return level
