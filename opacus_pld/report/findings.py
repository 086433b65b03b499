"""Every number in a report."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from opacus.accountants import RDPAccountant

from opacus_pld.mechanisms.base import PrivacyUnit
from opacus_pld.pld.bounds import Bounds
from opacus_pld.report.run import Run
from opacus_pld.report.shuffling import passes_as_steps

FALSE_POSITIVE_RATES = (0.0001, 0.001, 0.01, 0.1)
_ATTACK_TOLERANCE = 1e-3
# Opacus sums a series in Python for each row, and the series grows long with the noise.
_RDP_MOST_ROWS = 20
_RDP_NOISE_RANGE = (0.01, 1000)


class Shuffled(NamedTuple):
    """What holds if the batches were shuffled: an upper bound for each delta."""

    passes: int
    adjacency: str
    epsilons: dict[float, float]


@dataclass(frozen=True)
class Findings:
    run: Run
    epsilons: dict[float, Bounds]
    true_positive_rates: dict[float, Bounds]
    advantage: Bounds
    shuffled: Shuffled | None
    rdp: dict[float, float] | None

    @classmethod
    def of(cls, run: Run, deltas: Sequence[float]) -> Self:
        accountant, options = run.accountant, run.options
        epsilons = {delta: accountant.get_epsilon_bounds(delta, **options) for delta in deltas}
        with run.roughly(_ATTACK_TOLERANCE) as rough:
            lowers, uppers = accountant.get_tpr_bounds(FALSE_POSITIVE_RATES, **rough)
            advantage = accountant.get_advantage_bounds(**rough)
        rates = map(Bounds, lowers.tolist(), uppers.tolist())
        return cls(
            run,
            epsilons,
            dict(zip(FALSE_POSITIVE_RATES, rates, strict=True)),
            advantage,
            _shuffled(run, deltas),
            _rdp(run, deltas),
        )


def uses_sampling(run: Run) -> bool:
    return any(0 < rate < 1 for _, rate, _ in run.phases)


def _shuffled(run: Run, deltas: Sequence[float]) -> Shuffled | None:
    histories = passes_as_steps(run.phases) if uses_sampling(run) else []
    if not histories:
        return None
    # Zeroing an example out changes a sum just as removing it does, so the options carry over.
    accountants = [run.with_history(history) for history in histories]
    with run.roughly(run.options.get("tolerance")) as options:
        epsilons = {
            delta: max(accountant.get_epsilon(delta, **options) for accountant in accountants)
            for delta in deltas
        }
    adjacency = "zero-out" if run.unit.adjacency == "add-remove" else run.unit.adjacency
    return Shuffled(max(map(len, accountants)), adjacency, epsilons)


def _rdp(run: Run, deltas: Sequence[float]) -> dict[float, float] | None:
    """What Opacus's RDP accountant says, if it can describe the same run and is quick to."""
    steps: Counter[tuple[float, float]] = Counter()
    for noise, rate, count in run.phases:
        steps[noise, rate] += count
    least, most = _RDP_NOISE_RANGE
    applies = run.unit == PrivacyUnit() and not run.accountant.releases and min(deltas) > 0
    is_quick = 0 < len(steps) <= _RDP_MOST_ROWS and all(least <= n <= most for n, _ in steps)
    if not applies or not is_quick:
        return None
    accountant = RDPAccountant()  # type: ignore[no-untyped-call]
    accountant.history = [(noise, rate, count) for (noise, rate), count in steps.items()]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Optimal order")  # its default orders are the point
        return {delta: max(float(accountant.get_epsilon(delta)), 0.0) for delta in deltas}
