"""A quantity known from both sides."""

from typing import NamedTuple

from opacus_pld.mechanisms.pair import Array


class Bounds(NamedTuple):
    """lower <= the true value <= upper."""

    lower: float
    upper: float


class ArrayBounds(NamedTuple):
    """`Bounds` for each element of an array."""

    lower: Array
    upper: Array
