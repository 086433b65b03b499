"""The report as strict JSON. docs/reports.md has the format."""

import dataclasses
import json
import math
from typing import Any

from opacus_pld.pld.bounds import Bounds
from opacus_pld.readers.search import REPORT_FORMAT, REPORT_VERSION
from opacus_pld.report.findings import Findings
from opacus_pld.report.wording import package_version


def number(value: float) -> float | str:
    """JSON has no infinity, and null would compare as less than any limit in jq or JavaScript."""
    return "Infinity" if value == math.inf else value


def both_sides(bounds: Bounds) -> dict[str, float | str]:
    return {"lower": number(bounds.lower), "upper": number(bounds.upper)}


def as_dict(findings: Findings) -> dict[str, Any]:
    run, shuffled = findings.run, findings.shuffled
    epsilons = [{"delta": d, **both_sides(bounds)} for d, bounds in findings.epsilons.items()]
    rates = findings.true_positive_rates.items()
    return {
        "format": REPORT_FORMAT,
        "version": REPORT_VERSION,
        "generator": f"opacus-pld {package_version()}",
        "source": run.file_name,
        "epsilon": dict(epsilons[0]),
        "epsilons": epsilons,
        "privacy_unit": dataclasses.asdict(run.unit),
        "steps": len(run.accountant),
        "attack": {
            "tpr": [{"fpr": fpr, **both_sides(bounds)} for fpr, bounds in rates],
            "advantage": both_sides(findings.advantage),
        },
        "shuffled": shuffled
        and {
            "epochs": shuffled.passes,
            "adjacency": shuffled.adjacency,
            "epsilons": _uppers(shuffled.epsilons),
        },
        "rdp": findings.rdp and {"epsilons": _uppers(findings.rdp)},
        "state": run.accountant.state_dict(),
    }


def dumps(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def _uppers(epsilons: dict[float, float]) -> list[dict[str, float | str]]:
    return [{"delta": delta, "upper": number(upper)} for delta, upper in epsilons.items()]
