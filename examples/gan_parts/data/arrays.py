"""Reads pictures that are stored as NumPy arrays, with one picture or many in each array."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..limits import DataError, check_memory
from .levels import NEARLY_WHITE, Extremes
from .listing import Entry

CHUNK_ENTRIES = 1 << 22
MOST_CHANNELS = 4


class Stack(NamedTuple):
    """An array of pictures that is still in its file."""

    entry: Entry
    shape: tuple[int, ...]  # (count, height, width, channels)
    channels_first: bool

    def chunks(self) -> Iterator[Any]:
        """Yield its pictures in parts, with the channels last."""
        import numpy

        count, height, width, channels = self.shape
        with _reading(self.entry), self.entry.open() as file:
            if isinstance(self.entry.path, Path) and count > 1:
                array = numpy.lib.format.open_memmap(self.entry.path, mode="r")
            else:
                array = numpy.lib.format.read_array(file)
        if self.channels_first:
            array = array.reshape(count, channels, height, width).transpose(0, 2, 3, 1)
        array, rows = array.reshape(self.shape), max(1, CHUNK_ENTRIES // math.prod(self.shape[1:]))
        for start in range(0, count, rows):
            yield array[start : start + rows]


@contextmanager
def _reading(entry: Entry) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # A damaged header can raise nearly any error of Python's parser.
        raise DataError(
            f"cannot read {entry.path} ({error}); save an array of numbers with numpy.save"
        ) from error


def _header(entry: Entry) -> tuple[tuple[int, ...], Any]:
    from numpy.lib import format as npy

    with _reading(entry), entry.open() as file:
        is_first_version = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read(file)
    return shape, dtype


def _as_stack(entry: Entry, shape: tuple[int, ...], dtype: Any) -> Stack | None:
    """Interpret a shape as pictures, whose sides must be longer than any number of channels."""
    if len(shape) == 2 or (len(shape) == 3 and shape[2] <= MOST_CHANNELS):
        shape = (1, *shape)
    shape = (*shape, 1) if len(shape) == 3 else shape
    if len(shape) != 4 or dtype.kind not in "buif" or not math.prod(shape):
        return None
    channels_first = shape[3] > MOST_CHANNELS
    shape = (shape[0], *shape[2:], shape[1]) if channels_first else shape
    if not shape[3] <= MOST_CHANNELS < min(shape[1:3]):
        return None
    if not isinstance(entry.path, Path):  # An array in an archive cannot be mapped into memory.
        size = math.prod(shape) * dtype.itemsize
        check_memory(size, str(entry.path), "save it with numpy.save, which is read in parts")
    return Stack(entry, shape, channels_first)


def find_stacks(entries: list[Entry]) -> list[Stack]:
    """Choose the arrays that hold the pictures."""
    headers = [(entry, *_header(entry)) for entry in entries]
    if len(entries) > 1 and entries[0].path.parent.suffix.lower() != ".npz":
        # In a folder, a short first dimension is one picture's channels.
        headers = [
            (entry, (1, *shape) if len(shape) == 3 and shape[0] <= MOST_CHANNELS else shape, dtype)
            for entry, shape, dtype in headers
        ]
    stacks = [stack for header in headers if (stack := _as_stack(*header))]
    if not stacks:
        entry, shape, dtype = headers[0]
        raise DataError(
            f"{entry.path} holds {dtype} of shape {shape}; give real numbers of shape (N, H, W), "
            "(N, H, W, C) or (N, C, H, W), with 1 to 4 channels"
        )
    if large := [stack for stack in stacks if stack.shape[0] > 1]:
        # These are whole sets. Names that differ only in their digits are parts of one set.
        def kind(stack: Stack) -> str:
            return re.sub(r"\d+", "", stack.entry.path.name.lower())

        def rank(stack: Stack) -> tuple:
            is_other = bool(re.search("mask|label|target|seg", kind(stack)))
            return not is_other, "train" in kind(stack), math.prod(stack.shape)

        chosen = max(large, key=rank)
        alike = [s for s in large if kind(s) == kind(chosen) and s.shape[1:] == chosen.shape[1:]]
        stacks = alike
    return stacks


def count_pictures(entries: list[Entry]) -> int:
    """Return the number of pictures in these arrays, which is 0 if they hold something else."""
    try:
        return sum(stack.shape[0] for stack in find_stacks(entries)) if entries else 0
    except DataError:
        return 0


def as_bytes(stacks: list[Stack], as_released: bool) -> Iterator[Tensor]:
    """Yield all pictures as bytes of shape (count, 1 or 3, height, width).

    `as_released` reads as earlier releases did, for a run that began with one of those.
    """
    import numpy

    has_alpha = as_released or _last_channel_is_alpha(stacks[0])
    low, high = _black_and_white(stacks, has_alpha, as_released)
    for stack in stacks:
        for chunk in stack.chunks():
            values = (numpy.array(chunk, numpy.float64).clip(low, high) - low) / (high - low)
            levels = torch.from_numpy(values).permute(0, 3, 1, 2)
            if stack.shape[3] in (2, 4):
                colours, alpha = levels[:, :-1], levels[:, -1:]
                levels = 1 + alpha * (colours - 1) if has_alpha else colours
                if has_alpha and not as_released:  # White shapes get a black ground.
                    invisible = 255 * levels.amin((1, 2, 3), keepdim=True) >= NEARLY_WHITE
                    levels = torch.where(invisible, alpha * colours, levels)
            yield (255 * levels).round().to(torch.uint8)


def _last_channel_is_alpha(stack: Stack) -> bool:
    """Decide whether a second or fourth channel is opacity, which is mostly none or full."""
    if stack.shape[3] not in (2, 4):
        return False
    last = next(stack.chunks())[..., -1]
    is_alpha = last.max() > 0 and ((last == last.min()) | (last == last.max())).mean() > 0.5
    what = "Taking it as transparency" if is_alpha else "Leaving it out, since it is no alpha"
    print(f"The last of the {stack.shape[3]} channels of {stack.entry.path}: {what}")
    return bool(is_alpha)


def _black_and_white(
    stacks: list[Stack], has_alpha: bool, as_released: bool
) -> tuple[float, float]:
    """Return the first usual range that holds all values, or else their own."""
    import numpy

    extremes, all_bytes = Extremes(), True
    for stack in stacks:
        for chunk in stack.chunks():
            if chunk.dtype == numpy.uint8:
                break
            if not numpy.isfinite(chunk).all():
                raise DataError(f"{stack.entry.path} holds NaN or infinity; replace those values")
            all_bytes = False
            extremes.add(chunk[..., :-1] if stack.shape[3] in (2, 4) and not has_alpha else chunk)
    if all_bytes:
        return 0, 255
    low, high = extremes.range(skip_no_data=not as_released)
    usual = [(0, 1), (-1, 1), *([(0, 255)] if high > 16 else [])]
    black, white = next(((a, b) for a, b in usual if a <= low and high <= b), (low, high))
    print(f"Reading {stacks[0].entry.path} with {black:g} as black and {white:g} as white")
    return black, max(white, black + 1e-30 + 1e-15 * abs(black))
