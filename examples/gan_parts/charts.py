"""Keeps TensorBoard's charts to the run that goes on. Its default loader ignores `purge_step`."""

from collections.abc import Iterable
from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

from .files import replacing
from .results import EVENTS


def cut_after(out: Path, step: int) -> None:
    """Drop what was logged beyond the checkpoint, which the run is about to do again."""
    for path in out.glob(EVENTS):
        events = _read(path)
        if any(event.step > step for event in events):
            _write(path, (event for event in events if event.step <= step))


def count_evaluations(out: Path, stages: int) -> None:
    """Convert the charts of a run that counted iterations, each of which had so many stages."""
    for path in out.glob(EVENTS) if stages > 1 else []:
        events = _read(path)
        for event in events:
            event.step *= stages
        _write(path, events)


def _read(path: Path) -> list[Event]:
    return list(LegacyEventFileLoader(str(path)).Load())


def _write(path: Path, events: Iterable[Event]) -> None:
    with replacing(path) as file:
        writer = RecordWriter(file)
        for event in events:
            writer.write(event.SerializeToString())
