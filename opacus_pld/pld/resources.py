"""Where a computation runs, and how much memory it may take."""

import math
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
_BYTES_PER_LATTICE_POINT = 600
_BYTES_PER_DOT = 1600
_FIXED_BYTES = 30 * 10**6
_LEAST_MEMORY = 50 * 10**6
_USUAL_DOTS = 1500


@dataclass(frozen=True)
class Resources:
    device: torch.device = _CPU
    memory_limit: int = 10**9  # bytes

    @classmethod
    def checked(cls, device: Any, memory_limit: Any) -> "Resources":
        limit = checks.count("memory_limit (in bytes)", memory_limit, _LEAST_MEMORY)
        return cls(_usable(device), limit)

    def check_lattice(self, points: float, interval: float) -> None:
        if not points <= self.memory_limit // _BYTES_PER_LATTICE_POINT:
            raise ValueError(
                f"interval {interval!r} needs {points:.3g} grid points, more than "
                f"memory_limit={self.memory_limit} bytes allows; raise either one"
            )


@dataclass(frozen=True)
class Limits:
    """Caps on the size of a plan, which keep it within the memory limit and within seconds.

    `effort` counts the passes so far: a plan from a rough aim may be wasteful, so it starts small.
    """

    memory_limit: int
    tolerance: float

    @property
    def _free(self) -> int:
        """What is left beside the cache, which takes a tenth, and the work space of fixed size."""
        return self.memory_limit * 9 // 10 - _FIXED_BYTES

    @property
    def _patience(self) -> float:
        """The work that a tolerance needs grows like this."""
        return min(max(math.sqrt(1e-4 / self.tolerance), 1), 10)

    @property
    def batch_width(self) -> int:
        affordable = self._free / (_BYTES_PER_DOT * _USUAL_DOTS * self._patience)
        return 1 << int(math.log2(min(max(affordable, 2), 256)))

    def bins(self, rows: int, pieces: int, effort: int) -> int:
        affordable = self._free // (_BYTES_PER_BIN + _BYTES_PER_PIECE_BIN * pieces)
        quick = min(2 ** (16 + 2 * effort), max(2**15, 2**24 // (rows * pieces)))
        return min(affordable, int(quick * self._patience))

    def dots(self, rows: int, total_width: int, effort: int) -> int:
        """For each of a batch's `rows`, if the pairs of all batches have that `Pair.width`."""
        quick = min(2 ** (14 + 2 * effort), max(2**10, 2**23 // total_width))
        return min(self._free // (_BYTES_PER_DOT * rows), int(quick * self._patience))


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
