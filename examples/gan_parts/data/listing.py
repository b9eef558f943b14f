"""Lists the files of a folder or of a zip archive."""

import sys
import unicodedata
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePath
from typing import IO, NamedTuple

from ..limits import DataError

ARCHIVE_SUFFIXES = {".7z", ".bz2", ".gz", ".rar", ".tar", ".tgz", ".xz", ".zip", ".zst"}
# The folders in which network drives and Windows keep thumbnails, deleted files and old versions.
_SYSTEM_FOLDERS = {
    *("@eadir", "#recycle", "#snapshot", "@sharesnap"),  # Synology
    *("@__thumb", "@recycle", "@recently-snapshot", "@transcode"),  # QNAP
    *("$recycle.bin", "recycler", "system volume information"),  # Windows
    *("~snapshot", "network trash folder", "lost+found"),
}
_KNOWN_COMPRESSION = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA}


class Entry(NamedTuple):
    path: PurePath  # It is a `Path` only for a file on the disk.
    open: Callable[[], IO[bytes]]
    hidden: bool


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr, flush=True)


def _is_hidden(path: PurePath) -> bool:
    return any(part.startswith(".") or part == "__MACOSX" for part in path.parts)


def _is_system_folder(name: str) -> bool:
    return name.lower() in _SYSTEM_FOLDERS


def _in_order(path: PurePath) -> tuple:
    """Sort alike on all systems. Windows' paths ignore case, and macOS may decompose accents."""
    return [unicodedata.normalize("NFC", part) for part in path.parts], path.parts


def in_folder(folder: Path, links: bool, natively: bool = False) -> list[Entry]:
    """`links` follows linked folders; each is read once. Hidden folders are not entered.

    `natively` serves a run that began with an earlier release: it enters system folders, and sorts
    as this system does.
    """
    files, pending, seen, system = [], [folder], set(), set()
    order = None if natively else _in_order
    while pending:
        current = pending.pop()
        if current.resolve() in seen:
            continue
        seen.add(current.resolve())
        for path in sorted(current.iterdir(), key=order):
            if not natively and _is_system_folder(path.name):
                system.add(path)
            elif path.is_file() or (path.is_dir() and path.name.startswith(".")):
                files.append(path)
            elif path.is_dir() and (links or not path.is_symlink()):
                # Links last, so that a folder keeps its own name.
                pending.insert(0 if path.is_symlink() else len(pending), path)
            elif not path.exists():
                warn(f"{path} is a link to nothing, and is left out")
    return [
        Entry(
            path, partial(path.open, "rb"), path in system or _is_hidden(path.relative_to(folder))
        )
        for path in sorted([*files, *system], key=order)
    ]


def in_archive(
    archive: zipfile.ZipFile, as_released: bool = False, natively: bool = False
) -> list[Entry]:
    """List an archive in the order of the folder that it unpacks to.

    The options serve runs that began with earlier releases. `as_released` takes the names as they
    are stored, and `natively` is as for `in_folder`.
    """
    members = []
    for member in archive.infolist():
        name = member.filename
        if not as_released:  # Windows writes backslashes, and `zip ../album` writes "..".
            name = "/".join(part for part in name.replace("\\", "/").split("/") if part != "..")
        if name and not name.endswith("/"):
            members.append((PurePath(name if as_released else name.lstrip("/")), member))
    entries = []
    for path, member in sorted(
        members, key=lambda pair: pair[0] if natively else _in_order(pair[0])
    ):
        is_encrypted, hidden = member.flag_bits & 1, _is_hidden(path)
        hidden |= not natively and any(map(_is_system_folder, path.parts))
        if (is_encrypted or member.compress_type not in _KNOWN_COMPRESSION) and not as_released:
            how = "encrypted" if is_encrypted else "compressed in a way that Python cannot read"
            raise DataError(f"{archive.filename} is {how}; unpack it, and give --data the folder")
        entries.append(Entry(str(archive.filename) / path, partial(archive.open, member), hidden))
    return entries
