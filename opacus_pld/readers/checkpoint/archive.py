"""The zip container of torch.save, of which only the needed entries are read."""

import io
import struct
import zipfile
import zlib
from typing import BinaryIO

from opacus_pld.readers.refusal import MAX_EXPANSION, Allowance, InputError, quote
from opacus_pld.readers.standins import Blob

_LOCAL_HEADER = struct.Struct("<4s22xHH")
_CHUNK = 2**20
MAGIC = b"PK\x03\x04"


class Archive:
    def __init__(self, file: BinaryIO, allowance: Allowance) -> None:
        self._file, self._allowance = file, allowance
        self._size = file.seek(0, io.SEEK_END)
        try:
            with zipfile.ZipFile(file) as directory:
                entries = directory.infolist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            raise InputError(
                "the zip directory at the end of the file is unreadable; "
                "the checkpoint is cut off or corrupt"
            ) from None
        self._entries = {entry.filename: entry for entry in entries}
        pickles = [e.filename for e in entries if e.filename.partition("/")[2] == "data.pkl"]
        if not pickles:
            raise InputError(
                "this zip archive has no data.pkl, so it is not from torch.save; "
                "unpack it, or save a spreadsheet as CSV"
            )
        if len(pickles) > 1 or min(entry.header_offset for entry in entries) > 0:
            raise InputError("the file holds several checkpoints; save each in its own file")
        self._folder = pickles[0].removesuffix("data.pkl")

    def __contains__(self, name: str) -> bool:
        return self._folder + name in self._entries

    def find(self, name: str) -> Blob:
        """Where the entry's bytes are, once its checksum is verified."""
        try:
            entry = self._entries[self._folder + name]
            blob = self._locate(entry)
            # torch can be told to leave checksums out, and then writes 0.
            if entry.CRC and _checksum(blob) != entry.CRC:
                raise ValueError
        except InputError:
            raise
        except (KeyError, ValueError, struct.error, zlib.error):
            raise InputError(f"entry {quote(name)} of the checkpoint is corrupt") from None
        return blob

    def _locate(self, entry: zipfile.ZipInfo) -> Blob:
        self._file.seek(max(entry.header_offset, 0))
        magic, *lengths = _LOCAL_HEADER.unpack(self._file.read(_LOCAL_HEADER.size))
        start = self._file.seek(sum(lengths), io.SEEK_CUR)
        if magic != MAGIC or start + entry.compress_size > self._size:
            raise ValueError
        if entry.compress_type == zipfile.ZIP_STORED:
            return Blob(self._file, start, entry.compress_size)
        if entry.file_size > max(_CHUNK, MAX_EXPANSION * entry.compress_size):
            raise InputError(
                f"entry {quote(entry.filename)} unpacks to over {MAX_EXPANSION} times its size, "
                "which is the limit"
            )
        self._allowance.spend(max(entry.file_size, entry.compress_size))
        packed = self._file.read(entry.compress_size)
        data = zlib.decompressobj(-zlib.MAX_WBITS).decompress(packed, entry.file_size + 1)
        return Blob(io.BytesIO(data), 0, len(data))


def _checksum(blob: Blob) -> int:
    blob.file.seek(blob.start)
    checksum = 0
    for done in range(0, blob.size, _CHUNK):
        checksum = zlib.crc32(blob.file.read(min(_CHUNK, blob.size - done)), checksum)
    return checksum
