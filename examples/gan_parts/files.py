"""A run's files. Each is replaced in one step, so a kill leaves the old one or the new one."""

import itertools
import json
import math
import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor, nn

from .models import build

CHECKPOINT, GENERATOR = "checkpoint.pt", "generator.pt"
SIGNATURE = "torch_minmax"  # in each picture, so that none is ever taken for data
FORMAT_VERSION, GENERATOR_FORMAT_VERSION = 2, 1
# The settings that older checkpoints lack, as their runs had them.
_OLDER_SETTINGS = {"shift": 0, "cutout": 0.0, "clip": 0.5, "average_power": 10.0, "width": None}


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[IO[bytes]]:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name.replace('tfevents', '')}.partial")  # no chart reads it
    try:
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save_tensors(path: Path, contents: dict[str, Any]) -> None:
    """Write a file as `torch.save` does, and let a Ctrl-C or a full disk come out as itself."""
    with replacing(path) as file:
        try:
            torch.save(contents, file)
        except RuntimeError as error:
            # After a write fails, torch tries to finish the archive and raises an error of its own.
            if isinstance(error.__context__, KeyboardInterrupt | OSError):
                raise error.__context__ from None
            raise


def save_checkpoint(out: Path, contents: dict[str, Any]) -> None:
    save_tensors(out / CHECKPOINT, {"format_version": FORMAT_VERSION, **contents})


def _read(path: Path, newest: int, remedy: str) -> dict[str, Any]:
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, EOFError, RuntimeError, LookupError, ValueError, pickle.PickleError) as error:
        raise ValueError(
            f"{path} is {'damaged' if path.exists() else 'missing'}; {remedy}"
        ) from error
    version = contents.get("format_version") if isinstance(contents, dict) else None
    if version not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format_version {version} and this program reads up to {newest}; "
            f"upgrade it, or {remedy}"
        )
    return contents


def load_checkpoint(out: Path) -> dict[str, Any] | None:
    if not (out / CHECKPOINT).exists():
        return None
    contents = _read(out / CHECKPOINT, FORMAT_VERSION, "drop --resume to start again")
    return {**contents, "settings": {**_OLDER_SETTINGS, **contents["settings"]}}


def save_generator(
    out: Path, generator: nn.Module, settings: dict[str, Any], shape: tuple[int, ...]
) -> None:
    model = {"model": settings["model"], "width": settings["width"], "shape": shape}
    contents = {**model, "weights": generator.state_dict()}
    save_tensors(out / GENERATOR, {"format_version": GENERATOR_FORMAT_VERSION, **contents})


def load_generator(path: Path) -> nn.Module:
    """On the CPU, in `eval()` mode."""
    remedy = "give the generator.pt that examples/gan.py wrote"
    contents = _read(path, GENERATOR_FORMAT_VERSION, remedy)
    if "weights" not in contents:
        raise ValueError(f"{path} holds no generator; {remedy}")
    generator, _ = build(contents["model"], contents["shape"], contents.get("width"))
    generator.load_state_dict(contents["weights"])
    return generator.eval()


def set_checkpoint_aside(out: Path) -> None:
    """A forgotten --resume must not cost the earlier run."""
    if (out / CHECKPOINT).exists():
        if (old := out / "checkpoint.old.pt").exists():
            older = (out / f"checkpoint.old.{number}.pt" for number in itertools.count(1))
            old.replace(next(path for path in older if not path.exists()))
        (out / CHECKPOINT).replace(old)
        print(f"Starting afresh; the earlier checkpoint is now {old}.")


def save_metrics(out: Path, metrics: dict[str, Any]) -> None:
    """JSON has no infinity, so the score of a run that diverged is null."""
    finite = {key: None if value == math.inf else value for key, value in metrics.items()}
    with replacing(out / "metrics.json") as file:
        file.write(json.dumps(finite, indent=2).encode() + b"\n")


def save_picture(path: Path, picture: Tensor, durable: bool = True) -> None:
    """One image in [0, 1], or a batch as a grid."""
    from PIL import Image, PngImagePlugin
    from torchvision.utils import make_grid

    levels = (make_grid(picture) * 255 + 0.5).clamp(0, 255).to("cpu", torch.uint8)
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Software", SIGNATURE)
    with replacing(path, durable) as file:
        Image.fromarray(levels.permute(1, 2, 0).numpy()).save(file, "png", pnginfo=notes)


def is_ours(path: Path) -> bool:
    from PIL import Image

    with suppress(OSError), Image.open(path) as image:
        return image.info.get("Software") == SIGNATURE
    return False
