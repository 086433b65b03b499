import re
import runpy
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "examples" / "train_digits.py"
LINE = r"epoch +\d+ +test accuracy +(\S+)% +epsilon (\S+) +\(lower bound (\S+)\)"


def test_the_example_learns_within_its_budget(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(SCRIPT)])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    epochs = [tuple(map(float, line)) for line in re.findall(LINE, capsys.readouterr().out)]

    assert len(epochs) == 15
    accuracies, uppers, lowers = zip(*epochs, strict=True)
    assert accuracies[-1] > 80
    assert 3.99 <= uppers[-1] <= 4
    assert list(uppers) == sorted(set(uppers))
    assert all(0 < upper - lower < 1e-3 for lower, upper in zip(lowers, uppers, strict=True))
