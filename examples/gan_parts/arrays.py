"""Reads images that are stored as one array: IDX files and NumPy's .npy."""

import gzip
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .limits import DataError
from .listing import Entry

CHUNK_ENTRIES = 1 << 24


def idx_images(entry: Entry, entries: list[Entry]) -> tuple[Tensor, Tensor | None]:
    """With the labels, if they lie beside it."""
    path, pixels = entry.path, _idx(entry, dimensions=3).unsqueeze(1)
    stem = path.name.lower().removesuffix(".gz").replace("images", "labels").replace("idx3", "idx1")
    for other in entries:
        if other.path.parent == path.parent and other.path.name.lower().removesuffix(".gz") == stem:
            labels = _idx(other, dimensions=1).long()
            if len(labels) != len(pixels):
                raise DataError(
                    f"{other.path} has {len(labels)} labels for {len(pixels)} images; "
                    "replace it, or remove it to train without labels"
                )
            return pixels, labels
    return pixels, None


def _idx(entry: Entry, dimensions: int) -> Tensor:
    try:
        with entry.open() as file:
            raw = file.read()
        if raw[:2] == b"\x1f\x8b":  # browsers unpack a download and keep its name, so look inside
            raw = gzip.decompress(raw)
        magic, *shape = struct.unpack_from(f">{1 + dimensions}I", raw)
    except (OSError, EOFError, zlib.error, struct.error) as error:
        raise DataError(f"cannot read {entry.path} ({error}); download it again") from error
    body = raw[4 * (1 + dimensions) :]
    if magic != 0x800 + dimensions or not body or len(body) != math.prod(shape):
        raise DataError(
            f"{entry.path} is not a whole IDX file of bytes in {dimensions} dimensions; "
            "download it again"
        )
    return torch.frombuffer(bytearray(body), dtype=torch.uint8).view(shape)


def npy_array(path: Path) -> Any:
    """Of shape (N, H, W, C), and still on the disk."""
    import numpy

    try:
        array = numpy.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError, SyntaxError) as error:
        raise DataError(
            f"cannot read {path} ({error}); save one array of numbers with numpy.save"
        ) from error
    shaped = array[..., None] if array.ndim == 3 else array
    fits = shaped.ndim == 4 and shaped.shape[3] <= 4 < min(shaped.shape[1:3]) and shaped.size
    if not fits or array.dtype.kind not in "buif":
        raise DataError(
            f"{path} holds {array.dtype} of shape {array.shape}; give real numbers of shape "
            "(N, H, W) or (N, H, W, C), with 1 to 4 channels last, as by transpose(0, 2, 3, 1)"
        )
    return shaped


def npy_chunks(array: Any, path: Path) -> Iterator[Tensor]:
    """Bytes of shape (count, 1 or 3, H, W), on a white ground."""
    import numpy

    low, high = (0, 255) if array.dtype == numpy.uint8 else _range(array, path)
    rows = max(1, CHUNK_ENTRIES // array[0].size)
    for start in range(0, len(array), rows):
        values = numpy.array(array[start : start + rows], numpy.float64)
        levels = torch.from_numpy((values - low) / (high - low)).permute(0, 3, 1, 2)
        if array.shape[3] in (2, 4):
            levels = 1 + levels[:, -1:] * (levels[:, :-1] - 1)
        yield (255 * levels).round().to(torch.uint8)


def _range(array: Any, path: Path) -> tuple[float, float]:
    """The first usual range that holds all values, or else their own."""
    low, high = float(array.min()), float(array.max())
    if not math.isfinite(low + high):
        raise DataError(f"{path} holds NaN or infinity; replace those values")
    usual = [(0, 1), (-1, 1), *[(0, 255)] * (high > 16)]
    black, white = next(((a, b) for a, b in usual if a <= low and high <= b), (low, high))
    print(f"Reading {path} with {black:g} as black and {white:g} as white")
    return black, max(white, black + 1e-30)
