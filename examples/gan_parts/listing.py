"""Lists the files of a folder or of a zip archive."""

import sys
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePath
from typing import IO, NamedTuple


class Entry(NamedTuple):
    path: PurePath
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


def in_archive(archive: zipfile.ZipFile) -> list[Entry]:
    """In the order of the folder that it unpacks to."""
    members = [(PurePath(m.filename), m) for m in archive.infolist() if not m.is_dir()]
    return [
        Entry(str(archive.filename) / path, partial(archive.open, member), _is_hidden(path))
        for path, member in sorted(members, key=lambda pair: pair[0])
    ]
