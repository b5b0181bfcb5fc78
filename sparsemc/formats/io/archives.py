"""Open files that may be compressed or archived, within a limit and without extracting them."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import io
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from sparsemc.core import memory
from sparsemc.errors import ModelError, warn
from sparsemc.formats.io.atomic import Batch
from sparsemc.formats.io.text import quoted, unreadable

#: A file may inflate to this many bytes, and this many more for each of its own. Real chains
#: shrink 5 to 50 times; a file made to exhaust memory shrinks 1,000 times or more.
INFLATION_ALLOWANCE, INFLATION_RATIO = 2**26, 200
#: Bytes moved at a time: few enough to stay in cache and to let Ctrl-C through.
CHUNK = 2**22

COMPRESSIONS = (".gz", ".xz", ".bz2")
_MAGIC: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ\0": lzma, b"BZh": bz2}
_TAR_MAGIC = slice(257, 262)
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError)


def split_compression(name: str) -> tuple[str, str]:
    """A file's name without its compression suffix, and that suffix or ``""``.

    >>> split_compression("chain.tra.gz")
    ('chain.tra', '.gz')
    """
    rest, suffix = os.path.splitext(name)
    return (rest, suffix.lower()) if suffix.lower() in COMPRESSIONS else (name, "")


def require_room(name: object, size: float) -> None:
    """Refuse ``size`` bytes of arrays if they and the chain's copy of them cannot fit."""
    memory.require(2 * size, f"Reading {name}", "Use a machine with more memory.")


def inflation_limit(packed: int) -> int:
    return INFLATION_ALLOWANCE + INFLATION_RATIO * packed


def check_inflation(name: object, packed: int, inflated: int) -> None:
    """Refuse ``packed`` bytes that turn into more than the limit."""
    if inflated > inflation_limit(packed):
        raise ModelError(
            f"{name} inflates past the limit of {INFLATION_ALLOWANCE >> 20} MiB plus "
            f"{INFLATION_RATIO} times its size. If you trust it, decompress it first."
        )


def check_zip(name: object, packed: int, members: Iterable[zipfile.ZipInfo]) -> None:
    """Refuse members of a zip archive of ``packed`` bytes that inflate too far, or cannot fit."""
    inflated = sum(member.file_size for member in members)
    check_inflation(name, packed, inflated)
    require_room(name, inflated)


class Stream:
    """The bytes of a file after decompression. No read or seek goes past what it can hold."""

    def __init__(self, path: Path, raw: BinaryIO) -> None:
        self.path, self._raw = path, raw
        self._size = raw.seek(0, os.SEEK_END)
        raw.seek(0)
        head = raw.read(6)
        raw.seek(0)
        codec = next((codec for magic, codec in _MAGIC.items() if head.startswith(magic)), None)
        self.compressed = codec is not None
        self._file: Any = codec.open(raw) if codec else raw
        self.is_tar = self._file.read(tarfile.BLOCKSIZE)[_TAR_MAGIC] == b"ustar"
        self._file.seek(0)

    def require(self, end: int) -> None:
        """Refuse a header that promises bytes up to the position ``end``, if there are none."""
        if self.compressed:
            check_inflation(self.path, self._size, end)
        elif end > self._size:
            raise EOFError(f"it has {self._size:,} bytes, and should have at least {end:,}")

    def tell(self) -> int:
        return self._file.tell()

    def seek(self, position: int) -> int:
        self.require(position)
        return self._file.seek(position)

    def read(self, size: int) -> bytes:
        if size < 0:
            raise EOFError("a header gives a negative size")
        self.require(self.tell() + size)
        return self._file.read(size)

    def fill(self, buffer: memoryview) -> None:
        """Read exactly as many bytes as ``buffer`` takes."""
        if self._file.readinto(buffer) != buffer.nbytes:
            raise EOFError("it ends in the middle of a member")

    def chunks(self) -> Iterator[bytes]:
        """The remaining bytes. Reaching the end verifies the checksum of a compressed file."""
        start = self.tell()
        while chunk := self._file.read(CHUNK):
            if self.compressed:
                check_inflation(self.path, self._raw.tell(), self.tell() - start)
            yield chunk

    def rest(self) -> bytes:
        """The remaining bytes in one piece."""
        if self.compressed:
            return b"".join(self.chunks())
        require_room(self.path, self._size)
        return self._file.read(self._size)

    def members(self) -> Iterator[tarfile.TarInfo]:
        """The regular files of a tar archive in order, each known to be within bounds."""
        self._file.seek(0)
        try:
            for member in tarfile.TarFile(fileobj=self):  # type: ignore[arg-type]
                if member.size < 0 or member.issparse():
                    raise tarfile.ReadError(f"{quoted(member.name)} is not stored plainly")
                if member.isfile():
                    self.require(member.offset_data + member.size)
                    yield member
        except ModelError:
            raise
        except (ValueError, IndexError, RecursionError) as error:  # From tarfile's own parsing.
            raise tarfile.ReadError(str(error)) from None
        if self.compressed:
            for _ in self.chunks():
                pass

    def member_bytes(self, member: tarfile.TarInfo) -> bytes:
        """The whole of a member of ``members``."""
        self.seek(member.offset_data)
        data = self.read(member.size)
        if len(data) < member.size:
            raise EOFError("it ends in the middle of a member")
        return data


@contextlib.contextmanager
def open_file(path: Path) -> Iterator[BinaryIO]:
    """A file that can seek, even if ``path`` is a pipe. Damage becomes a ``ModelError``."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise unreadable(path, error) from None
    with file:
        try:
            yield file if file.seekable() else io.BytesIO(file.read())
        except _DAMAGE as error:
            raise damaged(path, error) from None


def damaged(path: Path, cause: object) -> ModelError:
    """The error for a container that cannot be taken apart."""
    return ModelError(f"{path} is truncated or damaged ({cause}). Copy or export it again.")


@contextlib.contextmanager
def open_stream(path: Path) -> Iterator[Stream]:
    """The content of a file, which gzip, xz or bzip2 may have compressed, whatever its name."""
    with open_file(path) as file:
        yield Stream(path, file)


def read_bytes(path: Path) -> bytes:
    """The content of a file, or of the one file in it if it is a tar archive, as Storm's are."""
    with open_stream(path) as stream:
        if not stream.is_tar:
            return stream.rest()
        found: list[bytes] = []
        for member in stream.members():
            if found:
                raise ModelError(f"{path} is an archive of several files. Unpack it first.")
            found.append(stream.member_bytes(member))
        return b"".join(found)


@contextlib.contextmanager
def create(batch: Batch, path: Path) -> Iterator[BinaryIO]:
    """A new file of ``batch``, compressed as its name says."""
    compression = split_compression(path.name)[1]
    with batch.open(path) as file:
        if not compression:
            yield file
            return
        with _compressor(file, compression) as packer:
            yield packer
            inflated = packer.tell()
        if file.seekable() and inflated > inflation_limit(file.tell()):
            warn(f"{path} shrank past the limit on inflation. Decompress it before reading it.")


def _compressor(file: BinaryIO, compression: str) -> Any:
    # The higher levels take several times as long on a chain, to save a tenth.
    if compression == ".gz":
        return gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0)
    return lzma.open(file, "wb", preset=1) if compression == ".xz" else bz2.open(file, "wb")


def write_tar(file: BinaryIO, members: Iterator[tuple[str, Any]]) -> None:
    """Write an archive of named arrays or bytes, without a copy of any."""
    written = 0
    for name, content in members:
        data = memoryview(content).cast("B") if len(content) else memoryview(b"")
        header = tarfile.TarInfo(name)
        header.size = data.nbytes
        written += file.write(header.tobuf(tarfile.GNU_FORMAT))
        for start in range(0, data.nbytes, CHUNK):
            written += file.write(data[start : start + CHUNK])
        written += file.write(bytes(-written % tarfile.BLOCKSIZE))
    file.write(bytes(2 * tarfile.BLOCKSIZE))
