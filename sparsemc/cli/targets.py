"""Check a file that is to be written, before the work that would be lost with it."""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path

from sparsemc.cli.streams import DASH
from sparsemc.errors import ModelError


def check(target: str, source: str, suffixes: Collection[str] = ()) -> None:
    if target == DASH:
        return
    folder = Path(os.path.realpath(target)).parent
    if suffixes and Path(target).suffix.lower() not in suffixes:
        raise ModelError(f"The name {target!r} tells no format. End it in {', '.join(suffixes)}.")
    if os.path.isdir(target):
        raise ModelError(f"{target} is a folder. Name a file.")
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise ModelError(f"{target} cannot be written. Choose a writeable folder that exists.")
    if os.path.exists(target) and os.path.exists(source) and os.path.samefile(target, source):
        raise ModelError(f"{target} is the input, which would be lost. Choose another name.")


def check_picture(target: str, source: str) -> None:
    from sparsemc.plot import canvas

    check(target, source, canvas.SUFFIXES)
    canvas.require_matplotlib()
