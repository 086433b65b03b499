"""The points of the three plots."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from opacus_pld.errors import PrecisionWarning
from opacus_pld.history import Row
from opacus_pld.mechanisms.batch import Array
from opacus_pld.report.run import Run

_TOLERANCE = 1e-2  # about the width of a line
_LONG_SCHEDULE = 200  # rows; a point then costs enough to draw fewer


class Curve(NamedTuple):
    x: Array
    lower: Array
    upper: Array


def epsilon_over_training(run: Run, delta: float) -> Curve:
    """The history does not say when releases were made, so they count from the start."""
    phases = run.phases
    total = sum(steps for _, _, steps in phases)
    last = 8 if len(phases) > _LONG_SCHEDULE else 16
    # Epsilon grows like a square root, so the points are densest at the start.
    marks = sorted({total * index**2 // last**2 for index in range(last + 1)})
    accountant = run.with_history([])
    bounds = []
    with _rough(run) as options:
        for mark in marks:
            accountant.history = _first_steps(phases, mark)
            bounds.append(accountant.get_epsilon_bounds(delta, **options))
    return Curve(np.array(marks, float), *np.array(bounds).T)


def epsilon_against_delta(run: Run, deltas: Sequence[float]) -> Curve:
    deltas = sorted(set(deltas))
    with _rough(run) as options:
        bounds = [run.accountant.get_epsilon_bounds(delta, **options) for delta in deltas]
    return Curve(np.array(deltas), *np.array(bounds).T)


def usual_deltas(run: Run) -> list[float]:
    return [10.0**-power for power in range(2, 11, 2 if len(run.phases) > _LONG_SCHEDULE else 1)]


def attack_tradeoff(run: Run) -> Curve:
    rates = np.logspace(-6, 0, 25)
    with _rough(run) as options:
        return Curve(rates, *run.accountant.get_tpr_bounds(rates, **options))


@contextmanager
def _rough(run: Run) -> Iterator[dict[str, Any]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PrecisionWarning)  # a plot shows how far apart they are
        yield {"tolerance": _TOLERANCE} | run.options


def _first_steps(phases: list[Row], count: int) -> list[Row]:
    rows = []
    for noise, rate, steps in phases:
        if count <= 0:
            break
        rows.append((noise, rate, min(steps, count)))
        count -= steps
    return rows
