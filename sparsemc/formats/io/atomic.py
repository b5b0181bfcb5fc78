"""Write files so that a failure leaves the old ones as they were."""

from __future__ import annotations

import contextlib
import io
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from sparsemc.errors import ModelError


class Batch:
    """Files that are written beside their places, and take those places together."""

    def __init__(self) -> None:
        #: The new content of each path, or ``None`` where the path is to go.
        self._staged: dict[Path, Path | None] = {}

    @contextlib.contextmanager
    def open(self, path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
        """A binary file whose content will replace ``path``."""
        with _reporting(path):
            if os.path.exists(path) and not os.path.isfile(path):
                # A pipe or a device cannot be replaced.
                with open(path, "wb", buffering=0) as device, _checked(device) as stream:
                    yield stream
                return
            place = Path(os.path.realpath(path))
            self._staged[place] = new = _beside(place)
            with _created(new, place) as file:
                with _checked(file) as stream:
                    yield stream
                os.fsync(file.fileno())

    def remove(self, path: Path) -> None:
        """Have ``path`` deleted, unless this batch writes it."""
        if Path(os.path.realpath(path)) not in self._staged:
            self._staged[path] = None

    def commit(self) -> None:
        """Put every file in its place, or else none."""
        with contextlib.ExitStack() as undo:
            kept = []
            for place, new in self._staged.items():
                with _reporting(place):
                    # One replacement is atomic by itself. Several need a way back.
                    if os.path.lexists(place) and (len(self._staged) > 1 or new is None):
                        kept.append(place.replace(_beside(place)))
                        undo.callback(kept[-1].replace, place)
                    if new is not None:
                        new.replace(place)
                        if len(self._staged) > 1:
                            undo.callback(place.unlink)
            undo.pop_all()
        for old in kept:
            old.unlink()

    def discard(self) -> None:
        """Delete what was written and has not taken its place."""
        for new in filter(None, self._staged.values()):
            with contextlib.suppress(OSError):
                new.unlink()


@contextlib.contextmanager
def atomic_batch() -> Iterator[Batch]:
    """A ``Batch`` that is committed if the block ends without an error."""
    batch = Batch()
    try:
        yield batch
        batch.commit()
    finally:
        batch.discard()


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that becomes ``path`` if the block ends without an error."""
    with atomic_batch() as batch, batch.open(path) as file:
        yield file


class _CheckedFile(io.RawIOBase):
    """A file that remembers a failed write, and keeps its descriptor to itself.

    Given a descriptor, ``np.save`` writes through C's library, and can miss that the disk is full.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return self._file.write(data)
        except OSError as error:
            self.failure = error
            raise

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def seekable(self) -> bool:
        return self._file.seekable()

    def writable(self) -> bool:
        return True


@contextlib.contextmanager
def _checked(file: BinaryIO) -> Iterator[BinaryIO]:
    """A buffer on ``file``. A failed write is raised, even if the writer hid or renamed it."""
    raw = _CheckedFile(file)
    try:
        with io.BufferedWriter(raw) as stream:  # It repeats a short write until that fails.
            yield stream
    except Exception:
        if raw.failure is None:
            raise
    if raw.failure is not None:
        raise raw.failure


@contextlib.contextmanager
def _created(new: Path, like: Path) -> Iterator[BinaryIO]:
    """An unbuffered file with the permissions of ``like``, if that exists.

    Where the system allows, it gets its name only when it is complete, so that a killed process
    leaves nothing behind.
    """
    nameless = _nameless(new.parent)
    with nameless or new.open("xb", buffering=0) as file:
        own = Path(f"/proc/self/fd/{file.fileno()}") if nameless else new
        if like.exists():
            shutil.copymode(like, own)
        yield file
        if nameless:
            _link(file, new)


def _nameless(folder: Path) -> BinaryIO | None:
    """A file without a name, if a trial shows that one can be named afterwards."""
    with contextlib.suppress(AttributeError, OSError):
        flags, trial = os.O_TMPFILE | os.O_WRONLY, _beside(folder / "trial")
        with open(os.open(folder, flags, 0o666), "wb") as file:
            _link(file, trial)
        trial.unlink()
        return open(os.open(folder, flags, 0o666), "wb", buffering=0)
    return None


def _link(file: BinaryIO, name: Path) -> None:
    # Given a descriptor, which an absolute path ignores, Python follows the link in /proc.
    os.link(f"/proc/self/fd/{file.fileno()}", name, src_dir_fd=file.fileno())


def _beside(place: Path) -> Path:
    return place.with_name(f".sparsemc-{secrets.token_hex(8)}.tmp")


@contextlib.contextmanager
def _reporting(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ModelError(
            f"{os.fspath(path)} cannot be written: {error.strerror or error}. "
            "Choose a file in a folder that exists, is writeable and has room."
        ) from None
