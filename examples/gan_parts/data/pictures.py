"""Reads image files, whatever their format, size, colour mode and depth, and accounts for each."""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from extras import require

from ..files import CHECKPOINT, GENERATOR, is_signed
from ..limits import DataError, check_images
from .levels import NEARLY_WHITE, Extremes
from .listing import Entry, warn

Range = tuple[float, float]
SIXTEEN_BITS: Range = 0, 2**16
# Pictures for which Pillow needs a plug-in, and whose loss is worth a warning.
FOREIGN = {".arw", ".cr2", ".cr3", ".dcm", ".dng", ".exr", ".heic", ".heif", ".jxl", ".nef", ".svg"}
MOST_WARNINGS = 20
# Formats that Pillow recognises, but that seldom hold a picture.
NOT_PICTURES = {"BUFR", "EPS", "GRIB", "HDF5", "IPTC", "MPEG"}

_BAR = {"delay": 3, "unit": "file", "disable": None}  # None shows it only on a terminal.
# A file in an archive is unpacked into memory up to this many bytes.
MOST_BUFFERED = 1 << 26


def suffixes() -> set[str]:
    """Return the suffixes that mark a file as a picture, whether or not it can be read."""
    require("PIL")
    from PIL import Image

    kinds = Image.registered_extensions().items()
    return {s for s, kind in kinds if kind in Image.OPEN.keys() - NOT_PICTURES} | FOREIGN


def read(
    entries: list[Entry],
    size: int,
    stretch: bool = True,
    own: bool = False,
    as_released: bool = False,
    bands: bool = True,
) -> Tensor:
    """Return bytes of shape (count, 3, size, size): upright, opaque, and cropped to the centre.

    The options serve runs that began with earlier releases. Without `stretch`, deep images are not
    spread over their range. `own` takes this program's pictures too. `as_released` looks for no
    marks of missing data, and always uses a white ground. Without `bands`, a TIFF of separate bands
    is read as Pillow reads it.
    """
    require("PIL", "tqdm")
    from tqdm import tqdm

    survey = _Survey(entries, own, bands)
    found = list(filter(survey.is_picture, tqdm(entries, "Listing", **_BAR)))
    check_images(len(found), 3, size)
    ranges = survey.ranges(not as_released) if stretch else {"I": SIXTEEN_BITS}
    pixels, count = torch.empty(len(found), 3, size, size, dtype=torch.uint8), 0
    for entry in tqdm(found, "Reading", **_BAR):
        with survey.reading(entry), _opened(entry, bands) as image:
            pixels[count] = _square(image, size, ranges, as_released)
            count += 1
    survey.report(count)
    return pixels[:count]


@contextmanager
def _opened(entry: Entry, bands: bool) -> Iterator[Any]:
    from PIL import Image

    with entry.open() as file:
        # Pillow seeks, and in an archive each seek backward unpacks the file anew.
        source = file
        if not isinstance(file, io.BufferedReader):
            start = file.read(MOST_BUFFERED)
            source = io.BytesIO(start) if len(start) < MOST_BUFFERED else file
        with Image.open(source) as image:
            if bands and image.format == "TIFF":
                _decode_bands_in_full_depth(image)
            yield image


def _decode_bands_in_full_depth(image: Any) -> None:
    """Correct Pillow, which reads each band of an uncompressed planar TIFF as plain bytes."""
    from PIL.TiffImagePlugin import BITSPERSAMPLE, PLANAR_CONFIGURATION, SAMPLESPERPIXEL

    tags = image.tag_v2
    if tags.get(PLANAR_CONFIGURATION) != 2 or image.use_load_libtiff:
        return
    if tags.get(SAMPLESPERPIXEL, 1) == 1:  # A single band is stored alike in both layouts.
        tags[PLANAR_CONFIGURATION] = 1
        image._setup()
    elif tags[BITSPERSAMPLE][0] == 16:
        depth = ";16L" if tags.prefix == b"II" else ";16B"
        image.tile = [t._replace(args=(t.args[0] + depth, *t.args[1:])) for t in image.tile]


class _Survey:
    """Sorts the files by their contents, and finds the range of the deep ones."""

    def __init__(self, entries: list[Entry], own: bool, bands: bool) -> None:
        self._suffixes, self._own, self._bands = suffixes(), own, bands
        self._runs = {e.path.parent for e in entries if e.path.name in (CHECKPOINT, GENERATOR)}
        self._notes: dict[str, list[str]] = defaultdict(list)
        self._extremes: dict[str, Extremes] = defaultdict(Extremes)
        self._deep_colour: dict[str, int] = {}

    @contextmanager
    def reading(self, entry: Entry) -> Iterator[None]:
        from PIL import UnidentifiedImageError

        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # each decoder has errors of its own
            unknown = isinstance(error, UnidentifiedImageError)
            if unknown and entry.path.suffix.lower() not in self._suffixes:
                self._notes["not images"].append(entry.path.name)
                return
            self._notes["unreadable"].append(entry.path.name)
            if len(self._notes["unreadable"]) <= MOST_WARNINGS:
                cause = "damaged, or in a format that Pillow lacks" if unknown else error
                warn(f"skipping {entry.path} ({cause})")

    def is_picture(self, entry: Entry) -> bool:
        path = entry.path
        if entry.hidden:
            self._notes["hidden"].append(path.name)
            return False
        with self.reading(entry), _opened(entry, self._bands) as image:
            # The first release did not sign its pictures.
            unsigned = path.name in ("samples.png", "new.png") and not self._runs.isdisjoint(
                [path.parent, *([path.parent.parent] if "earlier-" in path.parent.name else [])]
            )
            if not self._own and (unsigned or is_signed(image)):
                self._notes["drawn by this program"].append(path.name)
                return False
            self._measure(image, str(path))
            if getattr(image, "is_animated", False) and image.format != "MPO":
                warn(f"{path} has several frames, and only the first is used")
            return True
        return False

    def _measure(self, image: Any, name: str) -> None:
        import numpy

        if (kind := image.mode[0]) in "IF":
            values = numpy.asarray(image)
            if not numpy.isfinite(values).all():
                raise ValueError("it holds NaN or infinity")
            self._extremes[kind].add(values)
        elif any(re.search(r"\b(RGB\w?|R);16", str(tile[3])) for tile in image.tile):
            self._deep_colour[name] = numpy.asarray(image)[..., :3].max()

    def ranges(self, skip_no_data: bool) -> dict[str, Range]:
        """Black and white for the modes "I" and "F", whose files do not say what they use.

        One range serves all files, so that a dark image stays darker than a bright one.
        """
        if self._deep_colour and max(self._deep_colour.values()) < 64:  # Pillow keeps the high byte
            raise DataError(
                f"{next(iter(self._deep_colour))} is a 16-bit colour image that uses 14 bits or "
                "fewer, which would lose its contrast; convert such images to 8 bits"
            )
        ranges = {kind: found.range(skip_no_data) for kind, found in self._extremes.items()}
        low, high = ranges.get("I", (0, 0))
        if low >= 0 and 2**14 <= high < 2**16:
            ranges["I"] = SIXTEEN_BITS
        return {k: (a, b) if a < b else (0, b or 1) for k, (a, b) in ranges.items()}

    def report(self, count: int) -> None:
        kinds = [
            f"{len(names)} {kind} ({', '.join(names[:3])}{', …' * (len(names) > 3)})"
            for kind, names in self._notes.items()
        ]
        skipped = sum(map(len, self._notes.values()))
        print(f"Read {count} images, skipped {skipped} files{': ' * bool(kinds)}{'; '.join(kinds)}")


def _square(opened: Any, size: int, ranges: dict[str, Range], always_white: bool) -> Tensor:
    import numpy
    from PIL import Image, ImageOps

    image = ImageOps.exif_transpose(opened)
    if image.mode[0] in ranges:  # which convert() would clip
        low, high = ranges[image.mode[0]]
        levels = (numpy.asarray(image, float) - low) / (high - low) * 256
        image = Image.fromarray(levels.clip(0, 255).astype(numpy.uint8))
    is_opaque = image.mode in ("L", "RGB") and "transparency" not in image.info
    image = image.convert("RGB" if is_opaque else "RGBA")
    image = ImageOps.fit(image, (size, size), Image.Resampling.LANCZOS)

    def on_ground(colour: str) -> Any:
        ground = Image.new("RGBA", image.size, colour)
        return numpy.array(Image.alpha_composite(ground, image).convert("RGB"))

    levels = numpy.array(image) if is_opaque else on_ground("white")
    if not (is_opaque or always_white) and levels.min() >= NEARLY_WHITE:
        least, most = image.getextrema()[3]
        if least < most:  # The shape is white, and lies in the alpha channel alone.
            levels = on_ground("black")
    return torch.from_numpy(levels).permute(2, 0, 1)
