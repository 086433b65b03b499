"""The class that users extend to add a mechanism."""

import math
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np

from opacus_pld import checks
from opacus_pld.mechanisms.pair import NOTHING, ROUNDOFF, Array, Cells, Pair, with_ends

ADJACENCIES = ("add-remove", "replace-one")
MAX_GROUP_SIZE = 1000


@dataclass(frozen=True)
class PrivacyUnit:
    """What two neighbouring data sets differ in."""

    group_size: int = 1
    adjacency: str = "add-remove"

    def __post_init__(self) -> None:
        size = checks.count("group_size", self.group_size, 1, MAX_GROUP_SIZE)
        object.__setattr__(self, "group_size", size)
        if not isinstance(self.adjacency, str) or self.adjacency not in ADJACENCIES:
            raise ValueError(f"adjacency is {self.adjacency!r}; pass 'add-remove' or 'replace-one'")

    @property
    def sensitivity(self) -> int:
        """How many clipping norms a sum can move by."""
        return self.group_size * (2 if self.adjacency == "replace-one" else 1)

    def refuse(self, mechanism: object) -> NoReturn:
        raise ValueError(
            f"no valid dominating pair is known for {mechanism} with group_size={self.group_size} "
            f"and adjacency={self.adjacency!r}; use group_size=1 and adjacency='add-remove'"
        )


class Mechanism:
    """A release, described by a worst-case pair: outputs P with the example, Q without it.

    Subclass it as a frozen dataclass of plain numbers, and define `loss_range` and `masses`.
    The privacy loss of an output is log(P / Q).
    """

    _by_name: ClassVar[dict[str, type["Mechanism"]]] = {}
    _name: ClassVar[str]

    def __init_subclass__(cls, name: str | None = None) -> None:
        """Registers the class under `name`, by which saved states find it again."""
        cls._name = name or cls.__name__
        known = Mechanism._by_name.get(cls._name)
        if known and known.__module__ != cls.__module__ and known.__module__.startswith(_OURS):
            raise ValueError(f"the mechanism name {cls._name!r} is built in; choose another")
        Mechanism._by_name[cls._name] = cls

    def loss_range(self) -> tuple[float, float]:
        """The least and the greatest finite loss. Mass outside is counted, but coarsely."""
        raise NotImplementedError(f"{type(self).__name__} must define loss_range()")

    def masses(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """P and Q of lower < loss <= upper, elementwise over two NumPy arrays.

        The interval from -inf includes the outputs that only Q can give.
        """
        raise NotImplementedError(f"{type(self).__name__} must define masses(lower, upper)")

    def _pair(self, unit: PrivacyUnit) -> Pair:
        if unit != PrivacyUnit():
            unit.refuse(self)
        return _UserPair(self)


_OURS = __name__.rpartition(".")[0]


@dataclass(frozen=True)
class _UserPair:
    """The pair of a mechanism that gives plain interval masses, assumed exact to round-off."""

    mechanism: Mechanism

    width = 2
    symmetric = False

    def _range(self) -> tuple[float, float]:
        low, high = map(float, self.mechanism.loss_range())
        if not -math.inf < low <= high < math.inf:
            raise ValueError(
                f"{self.mechanism}.loss_range() is {(low, high)}; return two finite, rising losses"
            )
        margin = 1e-12 * max(abs(low), abs(high), 1)
        return low - margin, high + margin

    @property
    def guarantee(self) -> tuple[float, float]:
        low, high = self._range()
        cells = self.cells(np.array([[low, high]]))
        outside = math.exp(max(float(cells.log_p[0, -1]), float(cells.log_q[0, 0])))
        return max(-low, high), outside * (1 + 1e-12)

    def landmarks(self, depth: float) -> Array:
        low, high = self._range()
        near_zero = 0.5 ** np.arange(1, 25)
        dots = np.unique(
            np.r_[np.linspace(low, high, 65), low * near_zero, high * near_zero].clip(low, high)
        )
        # An atom is its cell's whole loss, so dots on both sides of that loss pin it down.
        cells = self.cells(dots[None])
        held = cells.loss[np.minimum(cells.log_p, cells.log_q) > NOTHING]
        flank = 1e-12 * (1 + np.abs(held))
        return np.unique(np.r_[dots, held - flank, held + flank])[None]

    def cells(self, dots: Array) -> Cells:
        edges = with_ends(dots[0])
        lower, upper = edges[:-1].copy(), edges[1:].copy()
        masses = [np.asarray(part, float) for part in self.mechanism.masses(lower, upper)]
        for name, part in zip("PQ", masses, strict=True):
            if part.shape != lower.shape or not part.min() >= 0:
                raise ValueError(
                    f"the {name} masses of {self.mechanism} are negative, NaN or of the wrong "
                    "shape; return one probability for each interval"
                )
            if not abs(part.sum() - 1) < 1e-12:
                raise ValueError(
                    f"the {name} masses of {self.mechanism} sum to {float(part.sum())!r}; "
                    "return float64 masses that sum to 1"
                )
        log_p, log_q = np.log(masses)[:, None]
        loss = log_p - log_q
        log_p, log_q = np.maximum(log_p, NOTHING), np.maximum(log_q, NOTHING)
        error = ROUNDOFF * (2 - log_p - log_q)
        dot_error = ROUNDOFF * (1 + np.abs(dots))
        return Cells(log_p, log_q, loss, error, np.zeros_like(loss), dot_error)
