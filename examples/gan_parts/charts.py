"""Keeps TensorBoard's charts to the run that goes on. Its default loader ignores `purge_step`."""

from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.summary.writer.record_writer import RecordWriter

from .files import replacing
from .results import EVENTS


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
