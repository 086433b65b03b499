"""A quantity known from both sides."""

from typing import NamedTuple

from opacus_pld.mechanisms.pair import Array


class Bounds(NamedTuple):
    """lower <= the true value <= upper."""

    lower: float
    upper: float

    def narrowed(self, other: "Bounds") -> "Bounds":
        """From two pairs of bounds on the same value."""
        return Bounds(max(self.lower, other.lower), min(self.upper, other.upper))

    def larger(self, other: "Bounds") -> "Bounds":
        """Bounds on the larger of two values."""
        return Bounds(max(self.lower, other.lower), max(self.upper, other.upper))


class ArrayBounds(NamedTuple):
    """`Bounds` for each element of an array."""

    lower: Array
    upper: Array
