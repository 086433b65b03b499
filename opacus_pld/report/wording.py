"""What a report says. Upper bounds round up and lower bounds down."""

import math
from importlib import metadata

from opacus_pld.mechanisms.base import PrivacyUnit
from opacus_pld.readers.refusal import printable
from opacus_pld.report.blocks import Block, Bullets, Section, Table
from opacus_pld.report.findings import Findings, uses_sampling
from opacus_pld.report.rounding import digits_for, down, exact, up
from opacus_pld.report.summary import counted, run_summary

_NOT_COVERED = (
    "tuning or selecting models on the same data, preprocessing, losses and metrics computed "
    "without noise, any release that was not recorded, and flaws in the training code or its "
    "random numbers."
)


def sections(findings: Findings) -> list[Section]:
    name = findings.run.file_name
    title = f"Privacy report for {printable(name)}" if name else "Privacy report"
    digits = digits_for(findings.run.options.get("tolerance"))
    return [
        Section(title, [_statement(findings, digits)]),
        Section("Epsilon", _epsilons(findings, digits)),
        Section("The run", run_summary(findings.run)),
        Section("Assumptions", [_assumptions(findings)]),
        *_if_shuffled(findings, digits),
        Section("Attack risk", _attack_risk(findings)),
    ]


def unit_in_words(unit: PrivacyUnit) -> str:
    change = "replacing" if unit.adjacency == "replace-one" else "adding or removing"
    return f"{change} {_who(unit)}"


def package_version() -> str:
    try:
        return metadata.version("opacus-pld")
    except metadata.PackageNotFoundError:  # run from a checkout
        return "(not installed)"


def _who(unit: PrivacyUnit) -> str:
    return "one example" if unit.group_size == 1 else f"up to {unit.group_size} examples"


def _statement(findings: Findings, digits: int) -> str:
    """The sentences to quote."""
    run = findings.run
    releases = sum(run.accountant.releases.values())
    if run.is_empty:
        return "Nothing was logged, so this report says nothing about any model."
    delta, (_, upper) = next(iter(findings.epsilons.items()))
    what = f"The run ({counted(len(run.accountant), 'step')} of DP-SGD"
    what += " with Poisson sampling" if uses_sampling(run) else ""
    what += f", and {counted(releases, 'other release')})" if releases else ")"
    if upper == math.inf:
        return (
            f"{what} gets no guarantee at delta = {exact(delta)} for "
            f"{unit_in_words(run.unit)}: the upper bound on epsilon is infinite."
        )
    return (
        f"{what} is differentially private with epsilon = {up(upper, digits)} and "
        f"delta = {exact(delta)}, for {unit_in_words(run.unit)}. The bound is from privacy loss "
        f"distributions (Doroshenko et al., 2022), computed by opacus-pld {package_version()}."
    )


def _epsilons(findings: Findings, digits: int) -> list[Block]:
    header = ["Delta", "Epsilon (upper bound)", "Lower bound"]
    rows = [
        [exact(delta), up(upper, digits), down(lower, digits)]
        for delta, (lower, upper) in findings.epsilons.items()
    ]
    note = (
        "Publish the upper bound. No accountant can claim less than the lower bound from the same "
        "history and assumptions."
    )
    if findings.rdp:
        header.append("Opacus RDP")
        for row, epsilon in zip(rows, findings.rdp.values(), strict=True):
            row.append(up(epsilon, digits))
        note += " The last column is what Opacus's RDP accountant says for that history."
    return [Table(header, rows), note]


def _assumptions(findings: Findings) -> Bullets:
    unit = findings.run.unit
    sampling = "none. Every step that reads data reads all of it."
    if uses_sampling(findings.run):
        sampling = (
            "Poisson. Each example joins each batch independently, with the sample rate as its "
            "probability, and the batches stay secret. The history cannot show that this was so."
        )
    return Bullets(
        [
            ("Privacy unit", f"{_who(unit)}. A person with more examples has less protection."),
            (
                "Adjacency",
                f"{unit.adjacency}. The guarantee compares two data sets that differ by "
                f"{unit_in_words(unit)}.",
            ),
            ("Sampling", sampling),
            (
                "Training",
                "every step was logged, and clipped and noised as logged. Noise, sample rates and "
                "the number of steps were fixed in advance, not chosen from the model's results.",
            ),
            ("Not covered", _NOT_COVERED),
        ]
    )


def _if_shuffled(findings: Findings, digits: int) -> list[Section]:
    title, shuffled, run = "If batches were shuffled instead", findings.shuffled, findings.run
    if not uses_sampling(run):
        return []
    void = "The other figures in this report do not hold for shuffled batches of a fixed size."
    if shuffled is None:
        reason = "No bound follows from this history, as its sample rate changes within an epoch."
        return [Section(title, [f"{void} {reason}"])]
    change = (
        f"zeroing out the gradients of {_who(run.unit)}"
        if shuffled.adjacency == "zero-out"
        else unit_in_words(run.unit)
    )
    claim = (
        f"{void} This bound does, for {change} ({shuffled.adjacency} adjacency). It counts "
        f"{counted(shuffled.passes, 'epoch')}, each at its least noise, and assumes that an "
        "epoch has one batch size and uses an example at most once, that no step spans two "
        "epochs, and that every epoch but the last ran to its end."
    )
    if run.accountant.releases:
        claim += " The other releases are included as recorded, with their own sampling."
    rows = [[exact(delta), up(upper, digits)] for delta, upper in shuffled.epsilons.items()]
    return [Section(title, [claim, Table(["Delta", "Epsilon if shuffled (upper bound)"], rows)])]


def _attack_risk(findings: Findings) -> list[Block]:
    rows = [
        [exact(rate), up(upper, 4), down(lower, 4)]
        for rate, (lower, upper) in findings.true_positive_rates.items()
    ]
    lower, upper = findings.advantage
    return [
        "An attacker who knows all the other data and sees every step tries to tell the two data "
        "sets apart. No attack has a higher true-positive rate than the upper bound, and one "
        "reaches the lower bound on worst-case data. Guessing gives the false-positive rate.",
        Table(["False-positive rate", "True-positive rate (upper bound)", "Lower bound"], rows),
        "The best advantage, true-positive rate minus false-positive rate, is between "
        f"{down(lower, 4)} and {up(upper, 4)}.",
    ]
