"""Reads a folder of image files, whatever their size, colour mode and depth."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from extras import require

Range = tuple[float, float]
SIXTEEN_BITS: Range = 0, 2**16


class DataError(ValueError):
    """Data that cannot be used. The message names the file and the remedy."""


def files_in(folder: Path, links: bool) -> list[Path]:
    """All files that are not hidden. `links` follows linked folders; each is read once."""
    files, pending, seen = [], [folder], set()
    while pending:
        current = pending.pop()
        if current.resolve() in seen:
            continue
        seen.add(current.resolve())
        for path in sorted(current.iterdir()):
            if path.name.startswith(".") or (not links and path.is_symlink() and path.is_dir()):
                continue
            if path.is_dir():  # links last, so that a folder keeps its own name
                pending.insert(0 if path.is_symlink() else len(pending), path)
            elif path.is_file():
                files.append(path)
            elif path.is_symlink():
                warnings.warn(f"{path} is a link to nothing, and is left out", stacklevel=2)
    return sorted(files)


def read(paths: list[Path], size: int, stretch: bool) -> Tensor:
    """Bytes of shape (count, 3, size, size): upright, on a white ground, cropped to the centre."""
    require("PIL")
    ranges = _ranges(paths) if stretch else {"I": SIXTEEN_BITS}
    return torch.stack([_picture(path, size, ranges) for path in paths])


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from PIL import Image

    try:
        with Image.open(path) as image:
            yield image
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise DataError(f"cannot read the image {path} ({error}); repair or remove it") from error


def _ranges(paths: list[Path]) -> dict[str, Range]:
    """Black and white for the modes "I" and "F", whose files do not say what they use.

    One range serves the whole folder, so that a dark image stays darker than a bright one.
    """
    import numpy

    ranges: dict[str, Range] = {}
    colour: dict[Path, int] = {}
    for path in paths:
        with _opened(path) as image:
            if (kind := image.mode[0]) in "IF":
                values = numpy.asarray(image)
                if not numpy.isfinite(values).all():
                    raise ValueError("it holds NaN or infinity")
                low, high = ranges.get(kind, (numpy.inf, -numpy.inf))
                ranges[kind] = min(low, float(values.min())), max(high, float(values.max()))
            elif any("RGB" in str(tile[3]) and ";16" in str(tile[3]) for tile in image.tile):
                colour[path] = numpy.asarray(image)[..., :3].max()
    if colour and max(colour.values()) < 64:  # Pillow keeps only their high bytes
        raise DataError(
            f"{next(iter(colour))} is a 16-bit colour image that uses 14 bits or fewer, which "
            "would lose its contrast; convert such images to 8 bits"
        )
    low, high = ranges.get("I", (0, 0))
    if low >= 0 and 2**14 <= high < 2**16:
        ranges["I"] = SIXTEEN_BITS
    return {k: (low, high) if low < high else (0, high or 1) for k, (low, high) in ranges.items()}


def _picture(path: Path, size: int, ranges: dict[str, Range]) -> Tensor:
    import numpy
    from PIL import Image, ImageOps

    with _opened(path) as opened:
        image = ImageOps.exif_transpose(opened)
        if image.mode[0] in ranges:  # which convert() would clip
            low, high = ranges[image.mode[0]]
            levels = (numpy.asarray(image, float) - low) / (high - low) * 256
            image = Image.fromarray(levels.clip(0, 255).astype(numpy.uint8))
        image = ImageOps.fit(image.convert("RGBA"), (size, size), Image.Resampling.LANCZOS)
    image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")
    return torch.from_numpy(numpy.array(image)).permute(2, 0, 1)
