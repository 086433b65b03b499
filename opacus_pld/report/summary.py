"""The run in a few lines, however long its schedule."""

import itertools
import math
import textwrap
from collections.abc import Callable, Sequence

from opacus_pld.readers.refusal import printable
from opacus_pld.report.blocks import Block, Bullets, Table
from opacus_pld.report.rounding import down, exact, up
from opacus_pld.report.run import Run

_MOST_LISTED = 6
_DIGITS = 6


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def run_summary(run: Run) -> list[Block]:
    """Noise rounds down and rates round up, so that recomputing from print errs safely."""
    phases = run.phases
    total = f"{sum(steps for _, _, steps in phases):,}"
    if len(phases) > 1:
        total += f" in {len(phases):,} phases"
    if phases:
        epochs = math.fsum(rate * steps for _, rate, steps in phases)
        total += f" (expected epochs: {exact(float(f'{epochs:.4g}'))})"
    items = [("Steps", total)]
    is_listed = 1 < len(phases) <= _MOST_LISTED
    if phases and not is_listed:
        noises, rates, _ = zip(*phases, strict=True)
        items += [("Noise multiplier", _course(noises, down)), ("Sample rate", _course(rates, up))]
    items += _releases(run)
    if not is_listed:
        return [Bullets(items)]
    rows = [[down(noise, _DIGITS), up(rate, _DIGITS), f"{n:,}"] for noise, rate, n in phases]
    return [Bullets(items), Table(["Noise multiplier", "Sample rate", "Steps"], rows)]


def _course(values: Sequence[float], rounded: Callable[[float, int], str]) -> str:
    first, last, least, most = (
        rounded(value, _DIGITS) for value in (values[0], values[-1], min(values), max(values))
    )
    if least == most:
        return first
    if all(a >= b for a, b in itertools.pairwise(values)):
        return f"falls from {first} to {last}"
    if all(a <= b for a, b in itertools.pairwise(values)):
        return f"rises from {first} to {last}"
    return f"varies between {least} and {most}, from {first} at first to {last} at last"


def _releases(run: Run) -> list[tuple[str, str]]:
    releases = list(run.accountant.releases.items())
    items = [
        ("Other release", f"{count:,} x {textwrap.shorten(printable(str(mechanism)), 200)}")
        for mechanism, count in releases[:_MOST_LISTED]
    ]
    if rest := sum(count for _, count in releases[_MOST_LISTED:]):
        items.append(("Other releases", f"{rest:,} more, all counted, and listed in the JSON form"))
    return items or [("Other releases", "none recorded")]
