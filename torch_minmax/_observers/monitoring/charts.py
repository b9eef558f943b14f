"""Writes a monitor's charts, and keeps them apart from those of other monitors on its writer."""

import os
import warnings
import weakref
from typing import Any

_in_use: "weakref.WeakSet[Charts]" = weakref.WeakSet()


class Charts:
    """A writer, which may be None, and the name of the monitor that uses it."""

    def __init__(self, writer: Any, name: str, suffix: str = "") -> None:
        self._writer, self._name = writer, name
        self._suffix = suffix  # This is set if another monitor turns out to write the same charts.
        self._last_step = 0

    def tag(self, tag: str) -> str:
        """Return the tag of a chart that all players share."""
        return f"{tag}/{self._name}" if self._name else tag

    def write(self, tag: str, value: float, step: int) -> None:
        if self._writer is None:
            return
        if self not in _in_use:
            self._avoid_the_charts_of_others(step)
        self._writer.add_scalar(tag + self._suffix, value, step)
        self._last_step = step

    def run_names(self) -> list[str]:
        """Return the monitor's name and the writer's folder, as far as they exist."""
        folder = getattr(self._writer, "log_dir", None)
        folders = [str(folder)] if isinstance(folder, str | os.PathLike) else []
        return [self._name] * bool(self._name) + folders

    def _avoid_the_charts_of_others(self, step: int) -> None:
        alike = [c for c in _in_use if c._writer is self._writer and c._name == self._name]
        _in_use.add(self)
        if any(other._last_step >= step for other in alike):
            self._suffix = f"/monitor{len(alike) + 1}"
            warnings.warn(
                f"another ConvergenceMonitor writes the same charts, so these end in "
                f"{self._suffix!r}; give one monitor a list of all the optimizers",
                RuntimeWarning,
                stacklevel=2,
            )
