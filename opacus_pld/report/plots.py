"""The three plots of a report. matplotlib is imported only when one is drawn."""

import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from opacus_pld import checks
from opacus_pld.report import curves
from opacus_pld.report.rounding import exact
from opacus_pld.report.run import Run, Source, checked_deltas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UPPER, _LOWER, _GUIDE = "#5fa8e8", "#7a2e00", "#777777"


def plot_epsilon_over_training(
    source: Source, delta: float, ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """Draw both bounds on epsilon against the steps taken. `source` is as for `make_report`."""
    require_matplotlib()
    run = Run.open("plot_epsilon_over_training", source, options)
    return draw_over_training(run, checks.probability("delta", delta), ax)


def plot_epsilon_against_delta(
    source: Source, deltas: Sequence[float] | None = None, ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """Draw both bounds on epsilon at each of the `deltas`, by default from 1e-10 to 1e-2."""
    require_matplotlib()
    run = Run.open("plot_epsilon_against_delta", source, options)
    chosen = curves.DELTAS if deltas is None else checked_deltas(deltas)
    if 0 in chosen:
        raise ValueError("a delta of 0 has no place on a logarithmic axis; pass deltas above 0")
    return draw_against_delta(run, chosen, ax)


def plot_attack_tradeoff(source: Source, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Draw both bounds on the best attack's true-positive rate against its false-positive rate."""
    require_matplotlib()
    return draw_tradeoff(Run.open("plot_attack_tradeoff", source, options), ax)


def require_matplotlib() -> None:
    try:
        importlib.import_module("matplotlib")
    except ImportError:
        raise ImportError(
            "plots and HTML reports need matplotlib; run: pip install 'opacus-pld[plot]'"
        ) from None


def draw_over_training(run: Run, delta: float, ax: "Axes | None") -> "Axes":
    ax = _draw_bounds(curves.epsilon_over_training(run, delta), ax, marker="o")
    ax.set(xlabel="Steps", ylabel=f"Epsilon at delta = {exact(delta)}")
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", nbins=5, integer=True)
    ax.legend(loc="lower right")
    return ax


def draw_against_delta(run: Run, deltas: Sequence[float], ax: "Axes | None") -> "Axes":
    ax = _draw_bounds(curves.epsilon_against_delta(run, deltas), ax, marker="o")
    ax.set(xlabel="Delta", ylabel="Epsilon", xscale="log")
    ax.set_ylim(bottom=0)
    _label_decades(ax.xaxis)
    ax.legend(loc="lower left")
    return ax


def draw_tradeoff(run: Run, ax: "Axes | None") -> "Axes":
    curve = curves.attack_tradeoff(run)
    ax = _draw_bounds(curve, ax, marker="")
    ax.plot(curve.x, curve.x, ":", color=_GUIDE, label="Guessing")
    ax.set(xlabel="False-positive rate", ylabel="True-positive rate", xscale="log", yscale="log")
    ax.set(xlim=(curve.x[0], 1), ylim=(curve.x[0], 1.5))
    _label_decades(ax.xaxis)
    _label_decades(ax.yaxis)
    ax.legend(loc="lower right")
    return ax


def _draw_bounds(curve: curves.Curve, ax: "Axes | None", marker: str) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots()[1]
    x, lower, upper = curve
    # The bounds nearly coincide, so the thin dashed line lies on the wide one.
    ax.plot(x, upper, color=_UPPER, linewidth=3.5, marker=marker, markersize=6, label="Upper bound")
    ax.plot(x, lower, "--", color=_LOWER, linewidth=1.3, label="Lower bound")
    if np.isinf(upper).any():  # matplotlib leaves these points out, which would look like safety
        where = x[np.isinf(upper)]
        top, edge = np.full_like(where, 0.97), ax.get_xaxis_transform()
        ax.plot(where, top, "^", color=_UPPER, transform=edge, label="Upper bound is infinite")
    ax.grid(True, alpha=0.3)
    return ax


def _label_decades(axis: Any) -> None:
    """In plain text, as setting up matplotlib's formulas takes longer than all the accounting."""
    from matplotlib import ticker

    axis.set_major_locator(ticker.LogLocator(numticks=5))
    axis.set_major_formatter(
        lambda value, _: f"{value:.0e}".replace("e-0", "e-").removesuffix("e+00")
    )
    axis.set_minor_locator(ticker.NullLocator())
