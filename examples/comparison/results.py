"""The runs of a comparison, their medians over the seeds, and the table that ranks the methods."""

import bisect
import math
import statistics
from dataclasses import dataclass, field

from torch import Tensor

from .training import Measurement

# A run has diverged if it ends with this many times the error that it began with.
DIVERGED = 10.0


@dataclass
class Run:
    """One method on one seed."""

    seed: int
    lr: float
    history: list[Measurement] = field(default_factory=list)
    samples: Tensor | None = None
    seconds: float = 0.0

    @property
    def error(self) -> float:
        return self.history[-1].error

    @property
    def has_diverged(self) -> bool:
        return self.error == math.inf or 0 < DIVERGED * self.history[0].error < self.error

    @property
    def was_stopped(self) -> bool:
        return self.history[-1].is_hopeless(self.history[0])

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better. The last error of a stopped run says less than how long it lasted."""
        return self.was_stopped, -self.history[-1].evaluations if self.was_stopped else self.error

    def at(self, evaluations: float) -> Measurement:
        """Return the latest measurement within this cost. A stopped run stays at its last one."""
        index = bisect.bisect_right(self.history, evaluations, key=lambda each: each.evaluations)
        return self.history[index - 1]


def values_at(runs: list[Run], column: str, evaluations: float = math.inf) -> list[float]:
    return [run.at(evaluations).values[column] for run in runs]


def median_at(runs: list[Run], column: str, evaluations: float = math.inf) -> float:
    return statistics.median(values_at(runs, column, evaluations))


def median_run(runs: list[Run]) -> Run:
    """Return the run that ranks in the middle, or the worse of the two in the middle."""
    return sorted(runs, key=lambda run: run.rank)[len(runs) // 2]


def table(results: dict[str, list[Run]]) -> str:
    """Return a row for each method, the best first, with the median and the range of its seeds."""
    columns = list(next(iter(results.values()))[0].history[0].values)
    rows = [["method", "lr", *columns, "seconds", ""]]
    for method, runs in sorted(results.items(), key=lambda item: _rank(item[1])):
        cells = [_cell(values_at(runs, column), column) for column in columns]
        seconds = statistics.median(run.seconds for run in runs)
        rows.append([method, f"{runs[0].lr:.3g}", *cells, f"{seconds:.1f}", _remark(runs)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _rank(runs: list[Run]) -> tuple[bool, float]:
    middle = median_run(runs)
    return middle.rank if middle.was_stopped else (False, median_at(runs, "error"))


def _cell(values: list[float], column: str) -> str:
    style = ".1e" if column == "error" else ".2g" if max(map(abs, values)) < 1 else ".3g"
    median, low, high = (format(f(values), style) for f in (statistics.median, min, max))
    return median if low == high else f"{median} ({low} to {high})"


def _remark(runs: list[Run]) -> str:
    if any(len(run.history) == 1 for run in runs):
        return "no iteration fits into --evaluations"
    diverged = sum(run.has_diverged for run in runs)
    remark = f"diverged on {diverged} of {len(runs)} seeds" if len(runs) > 1 else "diverged"
    if (middle := median_run(runs)).was_stopped:
        remark += f", stopped at {middle.history[-1].evaluations:,}"
    return remark if diverged else ""
