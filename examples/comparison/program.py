"""Runs a comparison: the search, each method's seeds, the charts, the files and the table."""

import math
import sys
import threading
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from commands import charts_command
from extras import require

from . import folder, search
from .game import Game, Method
from .results import Run, median_at, table
from .training import GameError, Trainer

MONITOR_LOGS = 50


def compare(
    name: str, title: str, game: type[Game], methods: dict[str, Method], flags: Namespace
) -> None:
    """Train the methods that the flags choose, write the results, and print a table.

    Args:
        name: the name of the figure's file, and of the default folder under runs/.
        title: the figure's title.
        game: is called with `flags`, to build each run's game.
        methods: all the methods that --methods may name.
        flags: what a `Parser` has parsed.
    """
    require("matplotlib", "tensorboard", "tqdm")
    flags.methods = list(dict.fromkeys(flags.methods or methods))
    flags.out = (flags.out or Path("runs", name)).expanduser()
    comparison = Comparison(game, methods, flags)
    # If TensorBoard's thread cannot write, the main thread gets the error too, and reports it.
    default_hook = threading.excepthook
    threading.excepthook = lambda info: isinstance(info.exc_value, OSError) or default_hook(info)
    try:
        comparison.check()
        try:
            folder.prepare(flags.out, name, flags.methods, vars(flags))
        except ValueError as error:
            sys.exit(f"error: {error}")
        print(f"Charts:  {charts_command(flags.out)}", flush=True)
        try:
            comparison.run()
        except KeyboardInterrupt:
            print("Interrupted. The results are those of the methods that had finished.")
            comparison.report(name, title)
            sys.exit(130)
        comparison.report(name, title)
    except GameError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        sys.exit(f"error: cannot write to {flags.out} ({error.strerror}); choose another --out")
    finally:
        threading.excepthook = default_hook


class Comparison:
    """Trains one method after another, and keeps their runs."""

    def __init__(self, game: type[Game], methods: dict[str, Method], flags: Namespace) -> None:
        from . import figures

        self._game, self._methods, self._flags = game, methods, flags
        self._styles = figures.styles_of(list(methods))
        self._data: torch.Tensor | None = None
        self._notes: list[str] = []
        self.results: dict[str, list[Run]] = {}

    def check(self) -> None:
        """Build each method and measure the start, to find mistakes before any file moves."""
        torch.manual_seed(self._flags.seed)
        game = self._game(self._flags)
        for method in map(self._methods.__getitem__, self._flags.methods):
            trainer = Trainer(game, method, self._flags.lr or method.lr)
        trainer.measure()

    def run(self) -> None:
        from tqdm import tqdm

        flags = self._flags
        runs = len(flags.methods) * (flags.seeds + self._game.trials * flags.tune)
        total = runs * flags.evaluations
        pause = 0.2 if sys.stderr.isatty() else 10  # A log file keeps every state of the bar.
        self._bar = tqdm(total=total, unit="eval", unit_scale=True, leave=False, mininterval=pause)
        with self._bar, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the run is diverging")  # The table says so.
            for method in flags.methods:
                lr = flags.lr or self._methods[method].lr
                lr = self._tuned_rate(method, lr) if flags.tune else lr
                self.results[method] = self._charted_runs(method, lr)

    def _tuned_rate(self, method: str, start: float) -> float:
        scores = search.search(
            start, self._game.trials, lambda lr: self._train(method, Run(search.SEED, lr))
        )
        rows = [{"method": method, "lr": lr, "error": scores[lr]} for lr in sorted(scores)]
        folder.append_rows(self._flags.out / folder.SEARCH, rows)
        best = search.best_rate(scores)
        if scores[best] == math.inf:
            self._notes.append(f"{method} diverged at every rate that the search tried.")
        elif best in (min(scores), max(scores)):
            end = "lowest" if best == min(scores) else "highest"
            self._notes.append(f"{method} did best at the {end} rate that the search tried.")
        return best

    def _charted_runs(self, method: str, lr: float) -> list[Run]:
        """Train all seeds. They are one run in TensorBoard, so that its cards rank the methods."""
        from torch.utils.tensorboard import SummaryWriter

        from . import figures

        flags, runs = self._flags, []
        options = {"flush_secs": 5, "max_queue": 1000, "filename_suffix": folder.EVENTS_SUFFIX}
        with SummaryWriter(str(flags.out / method), **options) as writer:
            for seed in range(flags.seed, flags.seed + flags.seeds):
                runs.append(run := Run(seed, lr))
                # The medians are known, and charted, as the last seed goes along.
                is_last = len(runs) == flags.seeds
                chart = (lambda cost: _chart_medians(writer, runs, cost)) if is_last else None
                self._train(method, run, writer if seed == flags.seed else None, chart)
                labels = {"method": method, "seed": seed, "lr": lr}
                rows = [{**labels, "evaluations": m.evaluations, **m.values} for m in run.history]
                folder.append_rows(flags.out / folder.RESULTS, rows)
            # The last seed may have been stopped before the others were.
            costs = sorted({each.evaluations for run in runs for each in run.history})
            for cost in costs[costs.index(run.history[-1].evaluations) + 1 :]:
                _chart_medians(writer, runs, cost)
            if self._data is not None:
                picture = figures.pixels(figures.points({method: runs}, self._data, self._styles))
                writer.add_image("0_progress/samples", picture, costs[-1], dataformats="HWC")
        return runs

    def _train(
        self,
        method: str,
        run: Run,
        monitor_writer: Any = None,
        after_measuring: Callable[[int], None] | None = None,
    ) -> Run:
        """Fill in a run that has only its seed and its rate."""
        budget, bar, done = self._flags.evaluations, self._bar, self._bar.n
        what = "search" if run.seed == search.SEED else f"seed {run.seed}"
        bar.set_description(f"{method}, lr {run.lr:.3g}, {what}")
        torch.manual_seed(run.seed)
        trainer = Trainer(self._game(self._flags), self._methods[method], run.lr)
        if monitor_writer is not None:
            trainer.chart(monitor_writer, every=math.ceil(budget / MONITOR_LOGS))
        began = time.perf_counter()
        for measurement in trainer.run(budget):
            run.history.append(measurement)
            if after_measuring is not None:
                after_measuring(measurement.evaluations)
            bar.set_postfix_str(f"error {measurement.error:.1e}", refresh=False)
            bar.update(done + measurement.evaluations - bar.n)
        run.seconds = time.perf_counter() - began
        run.samples, self._data = trainer.samples(), trainer.game.data
        bar.update(done + budget - bar.n)
        return run

    def report(self, name: str, title: str) -> None:
        from . import figures

        if not self.results:
            return
        flags = self._flags
        seeds = f"the median (and range) of {flags.seeds} seeds" if flags.seeds > 1 else "one seed"
        print(f"\nOn {title}, after {flags.evaluations:,} gradient evaluations: {seeds}.")
        print(f"The error is the {self._game.labels['error']}.\n\n{table(self.results)}\n")
        for note in self._notes:
            print(note)
        drawn = {
            f"{name}.png": figures.curves(self.results, self._game.labels, self._styles, title)
        }
        if self._data is not None:
            drawn[f"{name}-points.png"] = figures.points(self.results, self._data, self._styles)
        for file, figure in drawn.items():
            figures.save(figure, flags.out / file)
            print(f"Picture: {flags.out / file} (and .pdf)")
        print(f"Numbers: {flags.out / folder.RESULTS}\nCharts:  {charts_command(flags.out)}")


def _chart_medians(writer: Any, runs: list[Run], evaluations: int) -> None:
    """TensorBoard sorts its cards by name, so these come first, and the error first among them."""
    from .figures import HIGHEST_ERROR, LOWEST_ERROR

    for column in runs[0].history[0].values:
        value = median_at(runs, column, evaluations)
        if column == "error":  # On a linear axis, one diverging run would flatten all the others.
            column, value = "error_log10", math.log10(min(max(value, LOWEST_ERROR), HIGHEST_ERROR))
        writer.add_scalar(f"0_progress/{column}", value, evaluations)
