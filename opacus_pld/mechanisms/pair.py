"""What the numerics need from a mechanism: a dominating pair (P, Q) cut into cells."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

# Assumed bound on the relative error of a short formula of elementary functions: 16 half-ulps.
ROUNDOFF = 2.0**-49
# The log of no mass. It is finite, so that sums and differences never make a NaN.
NOTHING = -1e200


def tensor(values: Any, device: torch.device) -> Tensor:
    """A float64 tensor on `device`, whatever torch's defaults are."""
    return torch.as_tensor(values, dtype=torch.float64, device=device)


def cell_ends(dots: Tensor) -> tuple[Tensor, Tensor]:
    """The lower and upper ends of the n + 1 cells that n dots make."""
    far = torch.full_like(dots[..., :1], math.inf)
    edges = torch.cat([-far, dots, far], -1)
    return edges[..., :-1], edges[..., 1:]


class Cells(NamedTuple):
    """The cells [-inf, d_1], (d_1, d_2], ..., (d_n, inf] of the loss log(P / Q), a row per pair.

    Masses need only be accurate in sum: each tail sum may be off by 2 ROUNDOFF (1 + |log tail|),
    relatively, as differences of accurate tails are. `mass_error` is any error beyond that.
    """

    log_p: Tensor
    log_q: Tensor
    loss: Tensor  # log(p / q), found without cancellation
    loss_error: Tensor  # may be inf or NaN where nothing is known
    mass_error: Tensor  # in log_p and log_q
    dot_error: Tensor  # how far the real cut may lie from each dot


class Pair(Protocol):
    """One or more dominating pairs of the same family, evaluated together."""

    @property
    def width(self) -> int:
        """How many numbers `cells` holds for each dot, over all rows."""

    @property
    def symmetric(self) -> bool:
        """Whether (Q, P) has the same privacy loss distribution as (P, Q)."""

    @property
    def guarantee(self) -> tuple[float, float]:
        """An (epsilon, delta) that holds in both directions; epsilon may be inf."""

    def landmarks(self, depth: float, device: torch.device) -> Tensor:
        """Rising losses that trace the shape of P and Q down to tails of about e^-depth."""

    def cells(self, dots: Tensor) -> Cells:
        """The cells between rising `dots`, of shape (rows, n)."""


@dataclass(frozen=True)
class Swapped:
    """(Q, P): the direction that adds an example."""

    pair: Pair

    @property
    def width(self) -> int:
        return self.pair.width

    @property
    def symmetric(self) -> bool:
        return self.pair.symmetric

    @property
    def guarantee(self) -> tuple[float, float]:
        return self.pair.guarantee

    def landmarks(self, depth: float, device: torch.device) -> Tensor:
        return -self.pair.landmarks(depth, device).flip(-1)

    def cells(self, dots: Tensor) -> Cells:
        cells = Cells(*(part.flip(-1) for part in self.pair.cells(-dots.flip(-1))))
        return cells._replace(log_p=cells.log_q, log_q=cells.log_p, loss=-cells.loss)
