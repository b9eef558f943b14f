"""A run's files. Each is replaced in one step, so a kill leaves the old one or the new one."""

import json
import math
import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor, nn

from .models import MODELS

CHECKPOINT = "checkpoint.pt"
FORMAT_VERSION, GENERATOR_FORMAT_VERSION = 2, 1
# Version 1 of the checkpoint lacks these settings. Only the first two had a say in its runs.
_SETTINGS_OF_VERSION_1 = {"shift": 0, "cutout": 0.0, "clip": 0.5, "average_power": 10.0}


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def save_checkpoint(out: Path, contents: dict[str, Any]) -> None:
    with _replacing(out / CHECKPOINT) as file:
        torch.save({"format_version": FORMAT_VERSION, **contents}, file)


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
    return {**contents, "settings": {**_SETTINGS_OF_VERSION_1, **contents["settings"]}}


def save_generator(out: Path, generator: nn.Module, model: str, shape: tuple[int, ...]) -> None:
    contents = {"model": model, "shape": shape, "weights": generator.state_dict()}
    with _replacing(out / "generator.pt") as file:
        torch.save({"format_version": GENERATOR_FORMAT_VERSION, **contents}, file)


def load_generator(path: Path) -> nn.Module:
    """On the CPU, in `eval()` mode."""
    remedy = "give the generator.pt that examples/gan.py wrote"
    contents = _read(path, GENERATOR_FORMAT_VERSION, remedy)
    if "weights" not in contents:
        raise ValueError(f"{path} holds no generator; {remedy}")
    generator, _ = MODELS[contents["model"]](contents["shape"])
    generator.load_state_dict(contents["weights"])
    return generator.eval()


def set_checkpoint_aside(out: Path) -> None:
    """A forgotten --resume must not cost the earlier run."""
    if (out / CHECKPOINT).exists():
        (out / CHECKPOINT).replace(out / "checkpoint.old.pt")
        print(f"Starting afresh; the earlier checkpoint is now {out / 'checkpoint.old.pt'}.")


def save_metrics(out: Path, metrics: dict[str, Any]) -> None:
    """JSON has no infinity, so the score of a run that diverged is null."""
    finite = {key: None if value == math.inf else value for key, value in metrics.items()}
    with _replacing(out / "metrics.json") as file:
        file.write(json.dumps(finite, indent=2).encode() + b"\n")


def save_picture(path: Path, picture: Tensor) -> None:
    from torchvision.utils import save_image

    with _replacing(path) as file:
        save_image(picture, file, format="png")
