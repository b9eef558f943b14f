"""Lists the files of a folder or of a zip archive."""

import sys
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePath
from typing import IO, NamedTuple

from ..limits import DataError

ARCHIVE_SUFFIXES = {".7z", ".bz2", ".gz", ".rar", ".tar", ".tgz", ".xz", ".zip", ".zst"}
_KNOWN_COMPRESSION = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA}


class Entry(NamedTuple):
    path: PurePath  # It is a `Path` only for a file on the disk.
    open: Callable[[], IO[bytes]]
    hidden: bool


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr, flush=True)


def _is_hidden(path: PurePath) -> bool:
    return any(part.startswith(".") or part == "__MACOSX" for part in path.parts)


def in_folder(folder: Path, links: bool) -> list[Entry]:
    """`links` follows linked folders; each is read once. Hidden folders are not entered."""
    files, pending, seen = [], [folder], set()
    while pending:
        current = pending.pop()
        if current.resolve() in seen:
            continue
        seen.add(current.resolve())
        for path in sorted(current.iterdir()):
            if path.is_file() or (path.is_dir() and path.name.startswith(".")):
                files.append(path)
            elif path.is_dir() and (links or not path.is_symlink()):
                # Links last, so that a folder keeps its own name.
                pending.insert(0 if path.is_symlink() else len(pending), path)
            elif not path.exists():
                warn(f"{path} is a link to nothing, and is left out")
    return [
        Entry(path, partial(path.open, "rb"), _is_hidden(path.relative_to(folder)))
        for path in sorted(files)
    ]


def in_archive(archive: zipfile.ZipFile, as_released: bool = False) -> list[Entry]:
    """List an archive in the order of the folder that it unpacks to.

    `as_released` lists it as earlier releases did, for a run that began with one of those.
    """
    members = []
    for member in archive.infolist():
        name = member.filename
        if not as_released:  # Windows writes backslashes, and `zip ../album` writes "..".
            name = "/".join(part for part in name.replace("\\", "/").split("/") if part != "..")
        if name and not name.endswith("/"):
            members.append((PurePath(name if as_released else name.lstrip("/")), member))
    entries = []
    for path, member in sorted(members, key=lambda pair: pair[0]):
        is_encrypted, hidden = member.flag_bits & 1, _is_hidden(path)
        if (is_encrypted or member.compress_type not in _KNOWN_COMPRESSION) and not as_released:
            how = "encrypted" if is_encrypted else "compressed in a way that Python cannot read"
            raise DataError(f"{archive.filename} is {how}; unpack it, and give --data the folder")
        entries.append(Entry(str(archive.filename) / path, partial(archive.open, member), hidden))
    return entries
