"""Writing files so that nothing is lost, and the folder for caches."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from eegwidgets.core.errors import InputError

PathLike = str | os.PathLike[str]
FORMAT_VERSION = 1  # of every stored file


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Give a scratch path of the same name, and move it into place once it is complete.

    Files written beside the scratch path, as the parts of a large FIF are, move with it.
    """
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} already exists. Choose another name, or remove it first.")
    scratch = None
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=target.parent))
        yield scratch / target.name
        for part in sorted(scratch.iterdir(), key=lambda part: part.name == target.name):
            part.replace(target.with_name(part.name))
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror or error}. Choose another folder."
        ) from error
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)


def unused_path(path: Path, suffix: str | None = None) -> Path:
    """`path` if it is free, or else the first free name with -2, -3, ... before its suffix."""
    suffix = path.suffix if suffix is None else suffix
    stem, number = path.name.removesuffix(suffix), 1
    while path.exists():
        number += 1
        path = path.with_name(f"{stem}-{number}{suffix}")
    return path


def write_csv(table: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Save a pandas table, with text that a spreadsheet would run as a formula kept as text.

    The last column is the format's version.
    """

    def as_text(cell: Any) -> Any:
        formula = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{cell}" if formula else cell

    safe = table.map(as_text).rename(columns=as_text).assign(format_version=FORMAT_VERSION)
    with atomic_write(path, overwrite=overwrite) as scratch:
        # Without the byte-order mark Excel misreads everything outside ASCII.
        safe.to_csv(scratch, index=False, encoding="utf-8-sig")


def checksum(path: PathLike) -> str:
    """A file's SHA-256."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def cache_folder(name: str) -> Path:
    """A folder under EEGWIDGETS_CACHE or the user's cache; a temporary one if that is read-only."""
    import pooch

    folder = Path(os.environ.get("EEGWIDGETS_CACHE") or pooch.os_cache("eegwidgets")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="eegwidgets-"))
    return folder
