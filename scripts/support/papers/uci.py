"""Reads the four UCI files, however an editor or a spreadsheet has saved them."""

import codecs
import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor


class DataError(ValueError):
    """A file that is missing or malformed. The message names it."""


class Layout(NamedTuple):
    file: str
    rows: int
    columns: int
    classes: tuple[str, str]
    doi: str
    leading_ids: int = 0


LAYOUTS = {
    "Breast cancer": Layout("breast-cancer-wisconsin.data", 699, 11, ("2", "4"), "C5HP4Z", 1),
    "Heart disease": Layout("heart.dat", 270, 14, ("1", "2"), "C57303"),
    "Ionosphere": Layout("ionosphere.data", 351, 35, ("b", "g"), "C5W01B"),
    "Sonar": Layout("sonar.all-data", 208, 61, ("m", "r"), "C5T01Q"),
}
# How the files themselves, spreadsheets, R and pandas write a missing value.
MISSING = {"?", "", "n/a", "#n/a", "na", "<na>", "nan", "null", "none"}


def read(folder: Path | None, name: str) -> tuple[Tensor, Tensor]:
    """Features as they are in the file, and labels of ±1. Incomplete rows are left out."""
    layout = LAYOUTS[name]
    source = f"the original is at https://doi.org/10.24432/{layout.doi}"
    if folder is None:
        raise DataError(f"give --uci the folder that holds {layout.file}; {source}")
    path = folder / layout.file
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"cannot read {path} ({error.strerror}); {source}") from error
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    lines = [
        (n, cells) for n, line in enumerate(text.splitlines(), 1) if any(cells := _cells(line))
    ]
    while len(lines) > layout.rows and _is_heading(lines[0][1], layout):
        del lines[0]

    rows = []
    for number, cells in lines:
        try:
            rows.append(_row(cells, layout))
        except ValueError as error:
            raise DataError(f"{path}, line {number}: {error}; {source}") from error
    if len(rows) != layout.rows:
        raise DataError(f"{path} has {len(rows)} rows of data, not {layout.rows}; {source}")
    table = torch.tensor([row for row in rows if row is not None], dtype=torch.float64)
    return table[:, :-1], table[:, -1]


def _cells(line: str) -> list[str]:
    line = line.replace("\N{MINUS SIGN}", "-")
    marks = re.findall(r"[;\t,]", line)
    if not marks or (set(marks) == {","} and re.search(r"\d +-?\d", line)):
        cells = [cell.strip('"') for cell in line.split()]
    else:
        delimiter = min(marks, key=";\t,".index)
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]
    while cells and not cells[-1]:
        cells.pop()
    # No feature of these files reaches 1,000, so a comma that is left is a decimal one.
    return [cell.replace(",", ".") for cell in cells]


def _is_heading(cells: list[str], layout: Layout) -> bool:
    """A title, or the columns' names."""
    return len(cells) != layout.columns or _label(cells[-1]) not in layout.classes


def _label(cell: str) -> str:
    return re.sub(r"\.0*$", "", cell.lower())


def _row(cells: list[str], layout: Layout) -> list[float] | None:
    if len(cells) != layout.columns:
        raise ValueError(f"expected {layout.columns} values, found {len(cells)}")
    if _label(cells[-1]) not in layout.classes:
        raise ValueError(f"the label is {cells[-1]!r}, not one of {layout.classes}")
    if not MISSING.isdisjoint(cell.lower() for cell in cells[layout.leading_ids : -1]):
        return None
    values = [float(cell) for cell in cells[layout.leading_ids : -1]]
    if not all(map(math.isfinite, values)):
        raise ValueError('a value is not finite; write a missing one as "?"')
    return [*values, 2.0 * layout.classes.index(_label(cells[-1])) - 1]


def standardised(features: Tensor) -> Tensor:
    """Zero mean and unit deviation, without the constant columns."""
    features = features[:, features.std(0) > 0]
    return (features - features.mean(0)) / features.std(0)


def splits(rows: int, count: int) -> Tensor:
    """`count` seeded masks, each with a random 80 % of the rows for training."""
    ranks = torch.rand(count, rows, generator=torch.Generator().manual_seed(0)).argsort().argsort()
    return ranks < round(0.8 * rows)
