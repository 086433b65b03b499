"""Decode pickled tensors from their storages, without torch and on whatever device."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from opacus_pld.readers.standins import StandIn

TENSOR = tuple(f"torch._utils._rebuild_tensor{version}" for version in ("", "_v2", "_v3"))
PARAMETER = ("torch._utils._rebuild_parameter", "torch._utils._rebuild_parameter_with_state")
WITH_ATTRIBUTES = "torch._tensor._rebuild_from_type_v2"

# By the name of a storage class or of a dtype. bfloat16 is read as its bits.
_NUMPY_CODES = {
    "DoubleStorage": "f8",
    "FloatStorage": "f4",
    "HalfStorage": "f2",
    "BFloat16Storage": "u2",
    "LongStorage": "i8",
    "IntStorage": "i4",
    "ShortStorage": "i2",
    "CharStorage": "i1",
    "ByteStorage": "u1",
    "BoolStorage": "b1",
    "ComplexDoubleStorage": "c16",
    "ComplexFloatStorage": "c8",
    "QInt32Storage": "i4",
    "uint16": "u2",
    "uint32": "u4",
    "uint64": "u8",
}


def element_size(kind: str) -> int:
    """Untyped storages, and the quantised ones that are not listed, count in bytes."""
    return int(_NUMPY_CODES.get(kind, "u1")[1:])


def shape(tensor: StandIn) -> Any:
    return tensor.args[2]


def load(tensor: StandIn, read: Callable[[Any], tuple[str, str, bytes]]) -> NDArray[Any]:
    """The tensor's values. `read` gives a storage's kind, byte order and bytes."""
    source, offset, dimensions, strides = tensor.args[:4]
    kind, byte_order, data = read(source)
    metadata = tensor.args[6:]
    if tensor.name.endswith("_v3"):
        kind, metadata = metadata[0].dotted.removeprefix("torch."), metadata[1:]
    if kind not in _NUMPY_CODES or any(metadata):  # metadata holds a pending change of sign
        raise ValueError("it does not hold plain floats or integers")
    flat = np.frombuffer(data, byte_order + _NUMPY_CODES[kind])
    if not all(type(number) is int and 0 <= number < 2**31 for number in (offset, *strides)):
        raise ValueError("its layout is corrupt")
    positions = np.array(offset)
    for length, stride in zip(dimensions, strides, strict=True):
        positions = np.add.outer(positions, np.arange(length) * stride)
    values = np.asarray(flat[positions])
    if kind == "BFloat16Storage":
        return np.asarray(values.astype(np.uint32) << np.uint32(16)).view(np.float32)
    return values
