"""Split a pickle into instructions and their arguments, stepping over long data.

These are the instructions that Python 3 writes in protocols 2 to 5.
"""

import os
import pickletools
import struct
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from opacus_pld.readers.refusal import MAX_BYTES, MAX_INSTRUCTIONS, Allowance
from opacus_pld.readers.standins import Blob

_LONGEST_KEPT = 1024
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_TWO_LINES = "stringnl_noescape_pair"
_FIXED_WIDTH = {
    "uint1": "B",
    "uint2": "<H",
    "int4": "<i",
    "uint4": "<I",
    "uint8": "<Q",
    "float8": ">d",
}


def _text(data: bytes) -> str:
    return data.decode("utf-8", "surrogatepass")


def _integer(data: bytes) -> int:
    return int.from_bytes(data, "little", signed=True)


# The width of the length that comes first, and how to decode what follows.
_SIZED: dict[str, tuple[int, Callable[[bytes], Any]]] = {
    "unicodestring1": (1, _text),
    "unicodestring4": (4, _text),
    "unicodestring8": (8, _text),
    "bytes1": (1, bytes),
    "bytes4": (4, bytes),
    "bytes8": (8, bytes),
    "bytearray8": (8, bytes),
    "long1": (1, _integer),
    "long4": (4, _integer),
}


class Costs:
    """What the pickles of one file may still use."""

    def __init__(self) -> None:
        self.instructions = Allowance(MAX_INSTRUCTIONS, "pickle instructions")
        self.bytes = Allowance(MAX_BYTES, "bytes of data besides the weights")


class Scanner:
    """Reads instructions from the file's position, up to the offset `end`."""

    def __init__(self, file: BinaryIO, end: int, costs: Costs) -> None:
        self._file, self._end, self._costs = file, end, costs
        self._readers = {
            opcode.code.encode("latin1"): (opcode.name, self._argument_reader(opcode))
            for opcode in pickletools.opcodes
            if opcode.arg is None or opcode.arg.name in (*_FIXED_WIDTH, *_SIZED, _TWO_LINES)
        }

    def instructions(self) -> Iterator[tuple[str, Any]]:
        """The instructions of one pickle, without its closing STOP."""
        read, readers, allowance = self._file.read, self._readers, self._costs.instructions
        for count in range(allowance.left):
            code = read(1)
            if code == b"." and self._file.tell() <= self._end:
                return allowance.spend(count)
            if code not in readers or code == b".":
                raise ValueError("an unknown instruction") if code else EOFError()
            name, argument = readers[code]
            yield name, argument() if argument else _CONSTANTS.get(name)
        allowance.spend(allowance.left + 1)

    def _argument_reader(self, opcode: pickletools.OpcodeInfo) -> Callable[[], Any] | None:
        if opcode.arg is None:
            return None
        kind, read = opcode.arg.name, self._file.read
        if kind in _FIXED_WIDTH:
            layout = struct.Struct(_FIXED_WIDTH[kind])
            unpack, width = layout.unpack, layout.size
            return lambda: unpack(read(width))[0]
        if kind in _SIZED:
            return lambda: self._sized(*_SIZED[kind])
        return lambda: (_text(self._line()), _text(self._line()))

    def _sized(self, width: int, decode: Callable[[bytes], Any]) -> Any:
        size = int.from_bytes(self._file.read(width), "little")
        if size <= _LONGEST_KEPT:
            self._costs.bytes.spend(size)
            data = self._file.read(size)
            if len(data) < size:
                raise EOFError
            return decode(data)
        start = self._file.tell()
        if start + size > self._end:
            raise EOFError
        self._file.seek(size, os.SEEK_CUR)
        return Blob(self._file, start, size, is_text=decode is _text)

    def _line(self) -> bytes:
        line = self._file.readline(self._costs.bytes.left + 1)
        self._costs.bytes.spend(len(line))
        if not line.endswith(b"\n"):
            raise EOFError
        return line[:-1]
