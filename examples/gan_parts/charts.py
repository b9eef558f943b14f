"""Keeps TensorBoard's charts to the run that goes on. Its default loader ignores `purge_step`."""

import itertools
from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.summary.writer.record_writer import RecordWriter

from .files import replacing

EVENTS = "events.out.tfevents.*"


def set_aside(out: Path) -> None:
    """Make an earlier run's charts a run of their own."""
    if earlier := list(out.glob(EVENTS)):
        folder = next(f for n in itertools.count(1) if not (f := out / f"earlier-{n}").exists())
        folder.mkdir()
        for path in earlier:
            path.replace(folder / path.name)


def cut_after(out: Path, step: int) -> None:
    """Drop what was logged beyond the checkpoint, which the run is about to do again."""
    for path in out.glob(EVENTS):
        events = list(LegacyEventFileLoader(str(path)).Load())
        if any(event.step > step for event in events):
            with replacing(path) as file:
                writer = RecordWriter(file)
                for event in events:
                    if event.step <= step:
                        writer.write(event.SerializeToString())
