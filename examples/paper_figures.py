"""Redraw the evaluation of "Connect the Dots" (arXiv 2207.04380), and print its comparisons.

    python examples/paper_figures.py --output docs/figures

Needs the `examples` extra. The curves of prv_accountant and dp_accounting need the `peers` extra.
"""

import argparse
import importlib.util
import math
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, stats

from opacus_pld import PLD, ConnectDotsAccountant, Gaussian, Laplace, Mechanism

DELTA = 1e-5
DOTS, BUCKETS = ("pessimistic", "optimistic"), ("buckets-up", "buckets-down")


class Method(NamedTuple):
    label: str
    color: str
    estimate: Callable[[int], tuple[float, float]]  # from a count to upper and lower epsilon


def toolkit(mechanism: Mechanism, interval: float, names: tuple[str, str], color: str) -> Method:
    def estimate(count: int) -> tuple[float, float]:
        plds = (PLD.from_mechanism(mechanism, interval, name) for name in names)
        upper, lower = (pld.self_compose(count).get_epsilon(DELTA) for pld in plds)
        return upper, lower

    family = "Connect the dots" if names == DOTS else "Privacy Buckets"
    return Method(f"{family}, {plain(interval)}", color, estimate)


def microsoft(mechanism: Gaussian, interval: float, color: str) -> list[Method]:
    if not importlib.util.find_spec("prv_accountant"):
        return []
    import prv_accountant as prv

    def estimate(count: int) -> tuple[float, float]:
        noise, rate = mechanism.noise_multiplier, mechanism.sample_rate
        step = (
            prv.PoissonSubsampledGaussianMechanism(rate, noise)
            if rate < 1
            else prv.GaussianMechanism(noise)
        )
        # It takes an error, not an interval; this is the error at which it picks the interval.
        delta_error = DELTA / 1000
        eps_error = interval * math.sqrt(count / 2 * math.log(12 / delta_error))
        accountant = prv.PRVAccountant([step], eps_error, delta_error, [count])
        lower, _, upper = accountant.compute_epsilon(DELTA, [count])
        return upper, max(lower, 0)

    return [Method(f"prv_accountant, {plain(interval)}", color, estimate)]


def google(mechanism: Gaussian | Laplace, interval: float) -> list[Method]:
    """The implementation of Privacy Buckets that the paper timed, in its current release."""
    if not importlib.util.find_spec("dp_accounting"):
        return []
    from dp_accounting.pld import privacy_loss_distribution as peer

    def estimate(count: int) -> tuple[float, float]:
        make = (
            peer.from_laplace_mechanism
            if type(mechanism) is Laplace
            else peer.from_gaussian_mechanism
        )
        upper, lower = (
            make(
                mechanism.noise_multiplier,
                pessimistic_estimate=pessimistic,
                value_discretization_interval=interval,
                sampling_prob=mechanism.sample_rate,
                use_connect_dots=False,
            )
            .self_compose(count)
            .get_epsilon_for_delta(DELTA)
            for pessimistic in (True, False)
        )
        return upper, lower

    return [Method(f"dp_accounting's buckets, {plain(interval)}", "C5", estimate)]


def plain(number: float) -> str:
    return np.format_float_positional(number)


def gaussian_delta(mu: float, epsilon: np.ndarray | float) -> np.ndarray:
    tail = stats.norm.sf
    return tail(epsilon / mu - mu / 2) - np.exp(epsilon) * tail(epsilon / mu + mu / 2)


def true_epsilon(mechanism: Gaussian | Laplace, count: int) -> float:
    """In closed form for the plain Gaussian; otherwise certified to a relative 1e-5."""
    if type(mechanism) is Gaussian and mechanism.sample_rate == 1:
        mu = math.sqrt(count) / mechanism.noise_multiplier
        return optimize.brentq(lambda epsilon: gaussian_delta(mu, epsilon) - DELTA, 0, 100)
    accountant = ConnectDotsAccountant()
    accountant.record(mechanism, count)
    return accountant.get_epsilon(DELTA, tolerance=1e-5)


def draw_hockey_sticks(path: Path) -> None:
    alphas = np.linspace(0.001, 5, 600)
    epsilons, interval = np.log(alphas), 0.7
    laplace = np.where(epsilons < -1, 1 - alphas, -np.expm1(np.minimum(epsilons - 1, 0) / 2))
    truths = {Gaussian(1.0): gaussian_delta(1, epsilons), Laplace(1.0): laplace}
    figure, axes = plt.subplots(
        2, 2, figsize=(10, 6.5), sharex=True, sharey=True, layout="constrained"
    )
    for column, (mechanism, truth) in zip(axes.T, truths.items(), strict=True):
        for ax, names in zip(column, zip(DOTS, BUCKETS, strict=True), strict=True):
            ax.plot(alphas, truth, "k", label="true curve")
            for name, color in zip(names, ["C0", "C1"], strict=True):
                pld = PLD.from_mechanism(mechanism, interval, name)
                ax.plot(alphas, [pld.get_delta(e) for e in epsilons], color, ls="--", label=name)
            for dot in np.exp(interval * np.arange(-3, 3)):
                ax.axvline(dot, color="0.9", zorder=0)
            ax.set(title=f"{type(mechanism).__name__}, noise 1, interval {interval}")
            ax.legend()
    figure.supxlabel("alpha = exp(epsilon)")
    figure.supylabel("hockey-stick divergence")
    figure.savefig(path, dpi=80)


def measure(method: Method, count: int, repeats: int) -> tuple[float, float, float]:
    """Upper and lower epsilon, and the median seconds for both, discretisation included."""
    times = []
    while len(times) < repeats and sum(times) < 2:
        start = time.perf_counter()
        upper, lower = method.estimate(count)
        times.append(time.perf_counter() - start)
    return upper, lower, statistics.median(times)


def compare(
    title: str,
    mechanism: Gaussian | Laplace,
    methods: list[Method],
    counts: list[int],
    repeats: int,
    path: Path,
) -> None:
    truths = np.array([true_epsilon(mechanism, count) for count in counts])
    figure, (values, errors, times) = plt.subplots(1, 3, figsize=(13, 4.6), layout="constrained")
    values.plot(counts, truths, "k", lw=1, zorder=3, label="true epsilon")
    print(f"\n{title}, {counts[-1]:,} compositions: true epsilon {truths[-1]:.4f}\n")
    print(
        "| Method, interval | Upper | Lower | Time (ms) | Over the first |\n|---|--:|--:|--:|--:|"
    )
    first = math.nan
    for method in methods:
        upper, lower, seconds = np.array([measure(method, n, repeats) for n in counts]).T
        for found, style, label in (upper, "-", method.label), (lower, "--", None):
            values.plot(counts, found, style, color=method.color, label=label)
            errors.semilogy(counts, np.abs(found / truths - 1), style, color=method.color)
        times.semilogy(counts, 1e3 * seconds, color=method.color)
        first = seconds[-1] if method is methods[0] else first
        cells = f"{upper[-1]:.4f} | {lower[-1]:.4f} | {1e3 * seconds[-1]:,.0f}"
        print(f"| {method.label} | {cells} | {seconds[-1] / first:.1f} |")
    values.set(ylabel=f"epsilon at delta {DELTA:g}", ylim=(0, 2 * truths[-1]))
    errors.set(ylabel="relative error")
    times.set(ylabel="time for both estimates (ms)")
    figure.suptitle(f"{title}. Solid: upper estimate. Dashed: lower.")
    for ax in values, errors, times:
        ax.set(xlabel="compositions")
    figure.legend(loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("figures"), help="a directory")
    parser.add_argument(
        "--counts", type=int, nargs="+", default=[100, 300, 1000, 2500, 5000, 10000]
    )
    parser.add_argument("--repeats", type=int, default=5, help="runs behind a time, 2 s at most")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", module="prv_accountant")

    draw_hockey_sticks(arguments.output / "hockey-sticks.png")
    full, sampled = Gaussian(80.0), Gaussian(1.0, 0.01)
    experiments = {
        "gaussian": ("Gaussian, noise 80", full, 0.005, None, microsoft(full, 0.005, "C2")),
        "subsampled-gaussian": (
            "Gaussian, noise 1, rate 0.01",
            sampled,
            0.005,
            0.000075,
            microsoft(sampled, 0.005, "C2") + microsoft(sampled, 0.00075, "C4"),
        ),
    }
    for noise in 5, 1:  # the paper's text says 5, and its caption 1
        title = f"Laplace, noise {noise}, rate 0.01"
        experiments[f"laplace-{noise}"] = (title, Laplace(noise, 0.01), 0.0002, 0.000002, [])
    for name, (title, mechanism, interval, fine, peers) in experiments.items():
        methods = [
            toolkit(mechanism, interval, DOTS, "C0"),
            toolkit(mechanism, interval, BUCKETS, "C1"),
        ]
        if fine:
            methods += [toolkit(mechanism, fine, BUCKETS, "C3"), *google(mechanism, fine)]
        path = arguments.output / f"{name}.png"
        compare(title, mechanism, methods + peers, arguments.counts, arguments.repeats, path)


if __name__ == "__main__":
    main()
