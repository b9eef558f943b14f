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
from torch import Tensor

CHECKPOINT = "checkpoint.pt"
FORMAT_VERSION = 1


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


def load_checkpoint(out: Path) -> dict[str, Any] | None:
    path = out / CHECKPOINT
    if not path.exists():
        return None
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, EOFError, RuntimeError, LookupError, ValueError, pickle.PickleError) as error:
        raise ValueError(f"{path} is damaged; drop --resume to start again") from error
    version = contents.get("format_version") if isinstance(contents, dict) else None
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format_version {version} and this program reads {FORMAT_VERSION}; "
            "upgrade it, or choose another --out"
        )
    return contents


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
