"""Check that the rows of a CSV log stand for every step of the run, and for each only once."""

import itertools
import re
import warnings

from opacus_pld.errors import caller_level
from opacus_pld.history import Row
from opacus_pld.readers.csv_log import numerals
from opacus_pld.readers.csv_log.header import Columns
from opacus_pld.readers.refusal import quote

_FIX = "log every step, or give the steps of each row in a num_steps column"
_LEADING_NUMBER = re.compile(r"[0-9]{1,18}([.,][0-9]{1,18})?")
# The sample rates of an epoch add up to about 1, and to half that if every other step is logged.
_LEAST_SAMPLED_IN_EPOCH = 0.75


class Coverage:
    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._counts: list[int] = []
        self._last_indexes: dict[int, int] = {}
        self._epochs: list[float] = []
        self._sampled = 0.0
        self._steps = 0
        self._rate_cell = ""

    def add(self, cells: list[str], row: Row) -> None:
        columns, (_, rate, steps) = self._columns, row
        self._rate_cell = cells[columns.rate]
        if columns.epoch is not None and columns.steps is None:
            number = _LEADING_NUMBER.search(cells[columns.epoch])
            if number is None:
                raise ValueError(f"the epoch is {quote(cells[columns.epoch])}; write a number")
            self._epochs.append(numerals.real("epoch", number[0]))
        for position in columns.indexes:
            self._check_index(position, cells[position], steps)
        self._counts.append(steps)
        self._sampled += rate * steps
        self._steps += steps

    def check_total(self, cell: str) -> None:
        total = numerals.whole("the total", cell, beside=self._rate_cell)
        if total != self._steps:
            raise ValueError(
                f"the total is {total} steps, but the rows above have {self._steps}; "
                "restore the missing rows, or correct the total"
            )

    def finish(self) -> None:
        """The checks that need every row."""
        columns = self._columns
        if columns.steps is not None and _only_rise(self._counts):
            # Not refused: the column is a count by its name, and this reading cannot understate.
            warnings.warn(
                f"the column {quote(columns.names[columns.steps])} rises like a running total, but "
                f"is read as the steps of each row alone: {self._steps:,} steps in all",
                stacklevel=caller_level(),
            )
        if columns.steps is None and not (columns.indexes or self._epochs) and self._sampled < 1:
            warnings.warn(
                f"the log has no steps column, so its rows are read as {self._steps:,} steps, less "
                "than one epoch; if a row stands for more than one step, add a steps column",
                stacklevel=caller_level(),
            )
        if self._epochs and self._sampled < _LEAST_SAMPLED_IN_EPOCH * self._epochs_implied():
            raise ValueError(
                f"the epoch column shows more steps than there are rows ({len(self._counts):,}), "
                f"at this sample rate; {_FIX}"
            )

    def _check_index(self, position: int, cell: str, steps: int) -> None:
        name = self._columns.names[position]
        index = numerals.whole(name, cell, beside=self._rate_cell)
        last = self._last_indexes.get(position)
        self._last_indexes[position] = index
        if last is None:
            if index > max(steps, 1):
                raise ValueError(f"{name} starts at {index}, so steps are missing; {_FIX}")
        elif index - last > max(steps, self._counts[-1], 1):  # it marks a row's start or its end
            raise ValueError(f"{name} goes from {last} to {index}, so steps are missing; {_FIX}")
        elif index == last and self._columns.steps is None and len(set(self._epochs[-2:])) < 2:
            raise ValueError(f"{name} is {index} again, so a row is not one step; {_FIX}")

    def _epochs_implied(self) -> float:
        epochs = self._epochs
        is_row_per_epoch = all(map(float.is_integer, epochs)) and all(
            first != second for first, second in itertools.pairwise(epochs)
        )
        if self._columns.indexes:  # they show no gaps, but a logger may number its own rows
            return len(epochs) if is_row_per_epoch and len(epochs) > 1 else 0
        return max(max(epochs) - min(*epochs, 1), len(epochs) if is_row_per_epoch else 0)


def _only_rise(counts: list[int]) -> bool:
    """A few phases may well grow longer by chance, but hardly five in a row."""
    return len(counts) >= 5 and all(a < b for a, b in itertools.pairwise(counts))
