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

from .models import build, for_sampling

CHECKPOINT, GENERATOR = "checkpoint.pt", "generator.pt"
SIGNATURE = "torch_minmax"  # in each picture, so that none is ever taken for data
# Since format 3, one monitor follows both players, and the charts count gradient evaluations.
FORMAT_VERSION, GENERATOR_FORMAT_VERSION = 3, 1
# The settings that older checkpoints lack, as their runs had them.
_OLDER_SETTINGS = {"shift": 0, "cutout": 0.0, "clip": 0.5, "average_power": 10.0, "width": None}
_OLDER_SETTINGS |= {"normalize": False, "momentum": 0.0, "inner_steps": 3, "warm_up": 0}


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


def _read(path: Path, remedy: str) -> dict[str, Any]:
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, EOFError, RuntimeError, LookupError, ValueError, pickle.PickleError) as error:
        raise ValueError(
            f"{path} is {'damaged' if path.exists() else 'missing'}; {remedy}"
        ) from error
    version = contents.get("format_version") if isinstance(contents, dict) else None
    if not isinstance(version, int):
        raise ValueError(f"{path} was not written by the GAN example; {remedy}")
    newest = GENERATOR_FORMAT_VERSION if "weights" in contents else FORMAT_VERSION
    if version not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format_version {version} and this program reads up to {newest}; "
            f"upgrade it, or {remedy}"
        )
    return contents


def load_checkpoint(out: Path) -> dict[str, Any] | None:
    if not (out / CHECKPOINT).exists():
        return None
    contents = _read(out / CHECKPOINT, "drop --resume to start again")
    if contents["format_version"] < 3:
        contents["monitor"] = contents.get("monitor_") or _joined_monitors(contents)
    return {**contents, "settings": {**_OLDER_SETTINGS, **contents["settings"]}}


def _joined_monitors(contents: dict[str, Any]) -> dict[str, Any]:
    """Return the state of one monitor, from a checkpoint that has one for each player."""
    first, second = contents["monitor_discriminator"], contents["monitor_generator"]
    return {**first, "evaluations": first["evaluations"] + second["evaluations"]}


def save_generator(
    out: Path, generator: nn.Module, settings: dict[str, Any], shape: tuple[int, ...]
) -> None:
    model = {"model": settings["model"], "width": settings["width"], "shape": shape}
    contents = {**model, "weights": generator.state_dict()}
    save_tensors(out / GENERATOR, {"format_version": GENERATOR_FORMAT_VERSION, **contents})


def load_generator(path: Path) -> nn.Module:
    """On the CPU, in `eval()` mode."""
    remedy = "give the generator.pt or checkpoint.pt that the GAN example wrote"
    contents = _read(path, remedy)
    if "average" in contents:
        return _generator_of_checkpoint(contents, path)
    if "weights" not in contents:
        raise ValueError(f"{path} holds no generator; {remedy}")
    generator, _ = build(contents["model"], contents["shape"], contents.get("width"))
    generator.load_state_dict(contents["weights"])
    return generator.eval()


def _generator_of_checkpoint(contents: dict[str, Any], path: Path) -> nn.Module:
    settings, weights = contents["settings"], contents["generator"]

    def generator_for(shape: tuple[int, ...]) -> nn.Module:
        return build(settings["model"], shape, settings.get("width"))[0]

    def fits(shape: tuple[int, ...]) -> bool:
        with torch.device("meta"):
            state = generator_for(shape).state_dict()
        return [v.shape for v in state.values()] == [v.shape for v in weights.values()]

    if "shape" in settings:
        shapes = [tuple(settings["shape"])]
    else:  # Older checkpoints do not store the images' shape, but their weights tell it.
        sides = [settings["size"]] if settings["size"] else range(8, 516, 4)
        shapes = list(filter(fits, ((c, side, side) for c in (1, 3) for side in sides)))
    if len(shapes) != 1:
        raise ValueError(f"{path} does not say how large its images are; give the generator.pt")
    generator, average = generator_for(shapes[0]), contents["average"]
    generator.load_state_dict(weights)
    for param, mean in zip(generator.parameters(), average["averages"], strict=True):
        param.data.copy_(mean)
    return for_sampling(generator, shapes[0][-1])


def set_aside(path: Path) -> Path:
    """Rename NAME.SUFFIX to NAME.old.SUFFIX, and give an earlier one of those a number."""
    if (old := path.with_name(f"{path.stem}.old{path.suffix}")).exists():
        older = (path.with_name(f"{old.stem}.{n}{path.suffix}") for n in itertools.count(1))
        old.replace(next(each for each in older if not each.exists()))
    return path.replace(old)


def save_metrics(out: Path, metrics: dict[str, Any]) -> None:
    """JSON has no infinity, so the score of a run that diverged is null."""
    finite = {key: None if value == math.inf else value for key, value in metrics.items()}
    with replacing(out / "metrics.json") as file:
        file.write(json.dumps(finite, indent=2).encode() + b"\n")


def save_picture(path: Path, picture: Tensor, durable: bool = True) -> None:
    """Write one image in [0, 1], or a batch as a grid, in the format that the suffix names."""
    from PIL import ExifTags, Image, PngImagePlugin
    from torchvision.utils import make_grid

    levels = (make_grid(picture) * 255 + 0.5).clamp(0, 255).to("cpu", torch.uint8)
    kind = picture_format(path)
    notes, exif = PngImagePlugin.PngInfo(), Image.Exif()
    notes.add_text("Software", SIGNATURE)
    exif[ExifTags.Base.Software] = SIGNATURE
    options = {"pnginfo": notes} if kind == "PNG" else {"exif": exif}
    with replacing(path, durable) as file:
        Image.fromarray(levels.permute(1, 2, 0).numpy()).save(file, kind, **options)


def picture_format(path: Path) -> str:
    from PIL import Image

    kind = Image.registered_extensions().get(path.suffix.lower() or ".png")
    if kind not in Image.SAVE:
        raise ValueError(f"{path} does not end in a picture's suffix; use .png or .jpg")
    return kind


def is_signed(image: Any) -> bool:
    signature = SIGNATURE.encode()
    return image.info.get("Software") == SIGNATURE or signature in image.info.get("exif", b"")


def is_ours(path: Path) -> bool:
    from PIL import Image

    with suppress(OSError), Image.open(path) as image:
        return is_signed(image)
    return False
