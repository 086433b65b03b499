"""Where a computation runs, and how much memory it may take."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from opacus_pld import checks

_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Resources:
    device: torch.device = _CPU
    memory_limit: int = 10**9  # bytes

    @classmethod
    def checked(cls, device: Any, memory_limit: Any) -> "Resources":
        limit = checks.count("memory_limit (in bytes)", memory_limit, 2 * 10**7)
        return cls(_usable(device), limit)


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
    """Compute without gradients, and with infinities as ordinary values.

    Every tensor names its dtype and device, and autocast leaves float64 alone.
    """
    with torch.inference_mode(), np.errstate(all="ignore"):
        yield
