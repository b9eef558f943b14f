"""The figures: each measure against the gradient evaluations, and each method's points."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .results import Run, median_run, values_at

# The axis of the error ends here, so that one fast method does not flatten the others' curves.
LOWEST_ERROR, HIGHEST_ERROR = 1e-16, 1e7


def styles_of(methods: list[str]) -> dict[str, dict[str, Any]]:
    """Give each method a colour, and after the first ten another kind of line as well."""
    colours, lines = colormaps["tab10"].colors, ("-", "--", ":", "-.")
    return {
        method: {"color": colours[index % 10], "linestyle": lines[index // 10 % 4]}
        for index, method in enumerate(methods)
    }


def curves(
    results: dict[str, list[Run]], labels: dict[str, str], styles: dict[str, Any], title: str
) -> Figure:
    """Draw a panel for each measure, after one with the paths if the game lies in the plane."""
    some_runs = next(iter(results.values()))
    start = some_runs[0].history[0]
    panels = len(start.values) + (start.position is not None)
    figure = Figure(figsize=(3.2 + max(4.6, 3.4 * panels), 3.8), layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    if start.position is not None:
        _draw_paths(axes.pop(0), results, styles)
    for panel, column in zip(axes, start.values, strict=True):
        _draw_measure(panel, results, column, styles)
        panel.set(xlabel="gradient evaluations", ylabel=labels.get(column, column))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    seeds = f": median and range of {len(some_runs)} seeds" * (len(some_runs) > 1)
    figure.suptitle(title + seeds)
    return figure


def _draw_measure(
    panel: Axes, results: dict[str, list[Run]], column: str, styles: dict[str, Any]
) -> None:
    for method, runs in results.items():
        costs = sorted({each.evaluations for run in runs for each in run.history})
        values = np.array([values_at(runs, column, cost) for cost in costs], dtype=float)
        if column == "error":  # Zero and infinity have no place on its axis, so they lie beyond it.
            values = values.clip(LOWEST_ERROR / 100, HIGHEST_ERROR * 100)
        label = f"{method}, lr {runs[0].lr:.3g}"
        panel.plot(costs, np.median(values, 1), label=label, linewidth=1.5, **styles[method])
        if len(runs) > 1:
            shade = {"color": styles[method]["color"], "alpha": 0.15, "linewidth": 0}
            panel.fill_between(costs, values.min(1), values.max(1), **shade)
    if column == "error":
        panel.set_yscale("log")
        low, high = panel.get_ylim()
        panel.set_ylim(
            max(low, min(LOWEST_ERROR, high / 10)), min(high, max(HIGHEST_ERROR, low * 10))
        )
    elif isinstance(runs[0].history[0].values[column], int):
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    panel.margins(x=0)
    panel.grid(alpha=0.25)
    panel.spines[["top", "right"]].set_visible(False)


def _draw_paths(panel: Axes, results: dict[str, list[Run]], styles: dict[str, Any]) -> None:
    for method, runs in results.items():
        path = np.array([each.position for each in median_run(runs).history])
        panel.plot(*path.clip(-HIGHEST_ERROR, HIGHEST_ERROR).T, linewidth=1.2, **styles[method])
    panel.plot(0, 0, "k*")
    panel.set(xlim=(-3, 3), ylim=(-3, 3), xlabel="x", ylabel="y", aspect="equal")


def points(results: dict[str, list[Run]], data: Tensor, styles: dict[str, Any]) -> Figure:
    """Draw each method's points over the data, from the seed whose error is in the middle."""
    rows = math.ceil(len(results) / 4)
    columns = math.ceil(len(results) / rows)
    figure = Figure(figsize=(2.5 * columns, 3.05 * rows), layout="compressed")
    (left, bottom), (right, top) = data.amin(0).tolist(), data.amax(0).tolist()
    margin, dots = 0.15 * max(right - left, top - bottom), {"linewidths": 0, "rasterized": True}
    for index, (method, runs) in enumerate(results.items(), 1):
        panel, run = figure.add_subplot(rows, columns, index), median_run(runs)
        panel.scatter(*data.numpy().T, s=14, color="0.8", **dots)
        panel.scatter(
            *run.samples.numpy().T, s=2.5, color=styles[method]["color"], alpha=0.6, **dots
        )
        values = run.history[-1].values
        found = ", ".join(f"{key} {value:.2g}" for key, value in values.items() if key != "error")
        panel.set_title(f"{method}\n{'diverged' if run.has_diverged else found}", size="medium")
        panel.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin))
        panel.set(xticks=[], yticks=[], aspect="equal")
    return figure


def save(figure: Figure, path: Path) -> None:
    """Write the PNG file `path`, and a PDF beside it."""
    figure.savefig(path, dpi=130)
    figure.savefig(path.with_suffix(".pdf"), dpi=200)


def pixels(figure: Figure) -> np.ndarray:
    """Return the figure as an array of height × width × 3 bytes."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
