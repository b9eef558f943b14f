"""Makes room in --out for a run's results, without losing a file."""

import itertools
from pathlib import Path

from . import files

EVENTS = "events.out.tfevents.*"
PICTURES = ("samples.png", "real.png")


def check_room(out: Path) -> None:
    """Refuse a folder that holds no run, but a picture of the user's under one of our names."""
    if (out / files.CHECKPOINT).exists() or (out / files.GENERATOR).exists():
        return
    for path in (out / name for name in PICTURES):
        if path.exists() and not files.is_ours(path):
            raise ValueError(f"{path} would be overwritten; move it, or choose another --out")


def make_room(out: Path, resuming: bool) -> None:
    """Move what the run would overwrite, and did not write itself, into a folder earlier-N."""
    paths = [out / name for name in PICTURES]
    if resuming:
        paths = [path for path in paths if not files.is_ours(path)]
    else:
        paths += [out / files.GENERATOR, out / "metrics.json", *out.glob(EVENTS)]
        if (out / files.CHECKPOINT).exists():  # A forgotten --resume must not cost the run.
            old = files.set_aside(out / files.CHECKPOINT)
            print(f"Starting afresh; the earlier checkpoint is now {old}.")
    if paths := [path for path in paths if path.exists()]:
        folder = next(f for n in itertools.count(1) if not (f := out / f"earlier-{n}").exists())
        folder.mkdir()
        for path in paths:
            path.replace(folder / path.name)
        print(f"The earlier results are now in {folder}.")
