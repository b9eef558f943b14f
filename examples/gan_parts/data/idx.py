"""Reads IDX files, the format of MNIST."""

import gzip
import math
import re
import struct

import torch
from torch import Tensor

from ..limits import DataError, check_memory
from .listing import Entry

# An IDX file's name holds "idx3", followed by its type or by nothing, and perhaps by ".gz".
_NAME = re.compile(r"idx3(?!\d)(?:[-_.]?ubyte)?[^.]*(\.(gz|bin|idx|dat))*$", re.IGNORECASE)


def is_named_as_images(entry: Entry) -> bool:
    return bool(_NAME.search(entry.path.name))


def read(entry: Entry, entries: list[Entry]) -> tuple[Tensor, Tensor | None]:
    """Return the images, and their labels if those lie beside them."""
    path, pixels = entry.path, _array(entry, dimensions=3).unsqueeze(1)
    stem = path.name.lower().removesuffix(".gz").replace("images", "labels").replace("idx3", "idx1")
    for other in entries:
        if other.path.parent == path.parent and other.path.name.lower().removesuffix(".gz") == stem:
            labels = _array(other, dimensions=1).long()
            if len(labels) != len(pixels):
                raise DataError(
                    f"{other.path} has {len(labels)} labels for {len(pixels)} images; "
                    "replace it, or remove it to train without labels"
                )
            return pixels, labels
    return pixels, None


def _array(entry: Entry, dimensions: int) -> Tensor:
    try:
        with entry.open() as raw:
            # Browsers unpack a download and keep its name, so the contents decide.
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            magic, *shape = struct.unpack(f">{1 + dimensions}I", file.read(4 + 4 * dimensions))
            size = math.prod(shape) if magic == 0x800 + dimensions else 0
            check_memory(size, str(entry.path), "give a file with fewer images")
            body = file.read(size + 1)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # zipfile, gzip and zlib each have errors of their own.
        raise DataError(f"cannot read {entry.path} ({error}); download it again") from error
    if not size or len(body) != size:
        raise DataError(
            f"{entry.path} is not a whole IDX file of bytes in {dimensions} dimensions; "
            "download it again"
        )
    return torch.frombuffer(bytearray(body), dtype=torch.uint8).view(shape)
