"""The benchmark and the paper's figures run. Their times are not judged here."""

import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"


def table_of(script, *arguments):
    command = [sys.executable, EXAMPLES / script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    rows = [line.split("|")[1:-1] for line in done.stdout.splitlines() if line.startswith("| ")]
    return [[cell.strip() for cell in row] for row in rows]


@pytest.mark.skipif(sys.platform == "win32", reason="forks")
def test_the_benchmark(tmp_path):
    cases, plot = ["standard", "mechanisms", "planning"], tmp_path / "plot.png"
    _, *rows = table_of(
        "benchmark.py", "--cases", *cases, "--peers", "--repeat-for", 0, "--plot", plot
    )
    assert len(rows) == 25
    assert all(0 <= float(row[3]) <= 1e-4 for row in rows[:6])
    assert all(abs(float(row[3])) <= 1e-2 for row in rows)
    assert plot.stat().st_size


def test_the_papers_figures(tmp_path):
    rows = table_of("paper_figures.py", "--output", tmp_path, "--counts", 2, 10, "--repeats", 1)
    assert len(list(tmp_path.glob("*.png"))) == 5
    estimates = [(float(row[2]), float(row[1])) for row in rows if row[1] != "Upper"]
    assert len(estimates) >= 11
    assert all(0 <= lower <= upper for lower, upper in estimates)
