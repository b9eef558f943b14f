"""Trains examples/gan.py's `Game` on one data set, and scores it."""

import functools
import time
from pathlib import Path

import torch

from gan import Game
from gan_parts import data, files, metric, models
from gan_parts.recipe import Recipe
from gan_parts.report import sample_grid


@functools.cache
def _task(source: str) -> tuple[torch.Tensor, metric.Frechet]:
    images = data.load(source)
    return images.pixels, metric.Frechet(images, torch.device("cpu"))


def run(source: str, recipe: Recipe, budgets: tuple[int, ...], pictures: Path) -> list[dict]:
    """The averaged generator's scores as one run passes each budget. It also draws samples."""
    real, score = _task(source)
    torch.manual_seed(recipe.seed)
    game, scores = Game(recipe, models.conv(tuple(real.shape[1:])), real), []
    start = time.perf_counter()
    for budget in budgets:
        while game.evaluations + recipe.stages <= budget:
            game.iterate()
        generator = models.for_sampling(game.average.copy_of(game.generator))
        scores.append({**score(generator), "minutes": (time.perf_counter() - start) / 60})
        files.save_picture(Path(f"{pictures}-{budget}.png"), sample_grid(generator))
    return scores
