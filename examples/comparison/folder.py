"""The folder --out: which files a comparison writes there, and what becomes of earlier ones."""

import csv
import itertools
import json
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

RESULTS, SEARCH, SETTINGS = "results.csv", "search.csv", "settings.json"
FORMAT_VERSION = 1
# Our event files end like this, which tells them from those of other programs.
EVENTS_SUFFIX = ".comparison"
_EVENTS = "events.out.tfevents.*"
# The runs of the releases whose bilinear.py wrote no settings.json, and no suffix.
_RELEASED_RUNS = {"GDA", "ExtraGradient", "OptimisticGDA", "ClairvoyantEG", "ClairvoyantEG-history"}
_RELEASED_RUNS |= {"Adam", "ExtraAdam", "OptimisticAdam"}


def prepare(out: Path, game: str, methods: Iterable[str], settings: dict[str, Any]) -> None:
    """Make the folder ready for a new comparison, or raise ValueError and change nothing."""
    for path in [*reversed(out.parents), out, *(out / method for method in methods)]:
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path} is a file, where a folder is needed; choose another --out")
    earlier = _earlier_files(out, game)
    for path in (path for method in methods for path in (out / method).glob(_EVENTS)):
        if not any(map(path.samefile, earlier)):
            raise ValueError(f"{path.parent} holds another program's charts; choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out).close()
    if earlier:
        print(f"The earlier results are now in {_set_aside(out, earlier)}.")
    contents = {"format_version": FORMAT_VERSION, "name": game, **settings}
    (out / SETTINGS).write_text(json.dumps(contents, indent=2, default=str) + "\n")


def append_rows(path: Path, rows: list[dict[str, Any]]) -> None:
    """Add rows to a CSV file, which gets its header with the first ones."""
    is_new = not path.exists()
    with path.open("a", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0].keys())
        if is_new:
            writer.writeheader()
        writer.writerows(rows)


def _earlier_files(out: Path, game: str) -> list[Path]:
    """Return what an earlier comparison wrote here, and whatever else would be overwritten."""
    if not out.is_dir():
        return []
    released = [name for name in ("bilinear", "dirac") if (out / f"{name}.png").exists()]
    events = [
        path
        for path in out.glob(f"*/{_EVENTS}")
        if path.name.endswith(EVENTS_SUFFIX) or (released and path.parent.name in _RELEASED_RUNS)
    ]
    games = {game, *(released if events else [])}
    with suppress(OSError, ValueError, LookupError, TypeError):
        games.add(str(json.loads((out / SETTINGS).read_text())["name"]))
    names = {RESULTS, SEARCH, SETTINGS}
    names.update(map("".join, itertools.product(games, ("", "-points"), (".png", ".pdf"))))
    return [path for path in out.iterdir() if path.name in names] + events


def _set_aside(out: Path, paths: list[Path]) -> Path:
    """Move files into a new folder earlier-N, under names that TensorBoard does not read."""
    folder = next(f for n in itertools.count(1) if not (f := out / f"earlier-{n}").exists())
    for path in paths:
        target = folder / path.relative_to(out).with_name(path.name.replace("tfevents", "hidden"))
        target.parent.mkdir(parents=True, exist_ok=True)
        path.replace(target)
        if path.parent != out and not any(path.parent.iterdir()):
            path.parent.rmdir()
    return folder
