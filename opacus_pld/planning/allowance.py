"""Future steps that are known to fit a budget, and the log for which that is known."""

from dataclasses import dataclass
from typing import Any

from opacus_pld.history import Row, append_row, clean_history
from opacus_pld.mechanisms.base import Mechanism
from opacus_pld.mechanisms.gaussian import LEAST_NOISE
from opacus_pld.queries import Log

_MOST_DRIFT = 0.7  # a block that reaches further would overstate its first steps too much


@dataclass
class Allowance:
    """`steps` more steps at this noise and rate fit the budget.

    So do steps with more noise, which is post-processing, or a lower rate: the best tests are
    thresholds on the noisy sum, and a lower rate weakens every one of them.
    """

    noise: float
    rate: float
    steps: int
    exact: bool = False  # it ends at the budget itself, so it is for these very steps only

    def covers(self, noise: float, rate: float) -> bool:
        if self.exact:
            return self.steps > 0 and (noise, rate) == (self.noise, self.rate)
        return self.steps > 0 and noise >= self.noise and rate <= self.rate


def block_ahead(history: list[Row], noise: float, rate: float, steps: int) -> Row:
    """A row likely to dominate the next `steps` steps, if they go on like the last ones."""
    least_noise, most_rate, oldest, seen = noise, rate, (noise, rate), 0
    for row in reversed(history):
        if seen >= steps:
            break
        if row[1] and row[2]:
            least_noise, most_rate = min(least_noise, row[0]), max(most_rate, row[1])
            oldest, seen = row[:2], seen + row[2]
    reach = 1.25 * steps / max(min(seen, steps), 1)

    def drift(low: float, high: float) -> float:
        return max(float((low / high) ** reach), _MOST_DRIFT) if low < high else 1.0

    least_noise *= drift(noise, oldest[0])
    most_rate /= drift(oldest[1], rate)
    return max(least_noise, min(noise, LEAST_NOISE)), min(most_rate, 1.0), steps


class Mirror:
    """A copy of the log that follows the admitted steps, to notice any other change to it."""

    def __init__(self, log: Log) -> None:
        self.rows = clean_history(log.history)
        self.recorded: dict[Mechanism, int] = dict(log.recorded)
        self._raw = list(map(_kept, log.history, self.rows))

    @property
    def log(self) -> Log:
        return Log(self.rows, self.recorded)

    def append(self, row: Row) -> None:
        append_row(self.rows, row)
        self._raw[len(self.rows) - 1 :] = self.rows[-1:]

    def matches(self, log: Log) -> bool:
        if log.recorded != self.recorded:
            return False
        try:
            # Rows are shared where they cannot change, so this compares only their addresses.
            same = type(log.history) is list and log.history == self._raw
        except (ValueError, RuntimeError):  # an array has no truth value
            same = False
        if not same:
            if clean_history(log.history) != self.rows:
                return False
            self._raw = list(map(_kept, log.history, self.rows))
        elif self.rows:
            self._raw[-1] = _kept(log.history[-1], self.rows[-1])
        return True


def _kept(raw: Any, row: Row) -> Any:
    """Something equal to the user's row for as long as that is not edited."""
    if type(raw) is tuple and all(isinstance(number, int | float) for number in raw):
        return raw
    return list(row) if type(raw) is list else row
