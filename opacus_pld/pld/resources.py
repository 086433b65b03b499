"""Where a computation runs, and how much memory it may take."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from opacus_pld import checks
from opacus_pld.pld.threads import single_threaded

_CPU = torch.device("cpu")
# Measured peaks, with a margin.
_BYTES_PER_BIN = 600
_BYTES_PER_PIECE_BIN = 100
_BYTES_PER_DOT = 800


@dataclass(frozen=True)
class Resources:
    device: torch.device = _CPU
    memory_limit: int = 10**9  # bytes

    @classmethod
    def checked(cls, device: Any, memory_limit: Any) -> "Resources":
        limit = checks.count("memory_limit (in bytes)", memory_limit, 2 * 10**7)
        return cls(_usable(device), limit)

    @property
    def most_lattice_points(self) -> int:
        return self.memory_limit // _BYTES_PER_BIN

    def check_lattice(self, points: float, interval: float) -> None:
        if not points <= self.most_lattice_points:
            raise ValueError(
                f"interval {interval!r} needs {points:.3g} grid points, more than "
                f"memory_limit={self.memory_limit} bytes allows; raise either one"
            )

    def most_bins(self, rows: int, pieces: int, effort: int) -> int:
        """Within the memory limit, and within seconds even if no frequency can be dropped."""
        affordable = self.memory_limit // (_BYTES_PER_BIN + _BYTES_PER_PIECE_BIN * pieces)
        return min(affordable, 2 ** (16 + 2 * effort), max(2**14, 2**23 // rows))

    def most_dots(self, width: int, total_width: int, effort: int) -> int:
        """The same for each row of a batch of that `Pair.width`."""
        affordable = self.memory_limit // (_BYTES_PER_DOT * width)
        return min(affordable, 2 ** (14 + 2 * effort), max(2**10, 2**23 // total_width))


def _usable(name: Any) -> torch.device:
    try:
        device = torch.device(name)
        if device.type != "cpu":
            float(torch.ones(1, dtype=torch.float64, device=device).sum())
    except Exception as error:  # each backend has its own way to say no
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"device {name!r} is absent or cannot compute in float64 ({cause}); "
            "pass device='cpu', or a CUDA device that exists"
        ) from None
    return _CPU if device.type == "cpu" else device


@contextmanager
def isolated() -> Iterator[None]:
    """Compute on one thread, without gradients, and with infinities as ordinary values.

    Every tensor names its dtype and device, and autocast leaves float64 alone.
    """
    with torch.inference_mode(), np.errstate(all="ignore"), single_threaded():
        yield
