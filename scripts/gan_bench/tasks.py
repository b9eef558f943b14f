"""Trains examples/gan.py's `Game` on one of the benchmark's tasks, and scores it."""

import functools
import itertools
from dataclasses import replace

import torch
from torch import Tensor, nn

from gan import Game
from gan_parts import data, metric, models
from gan_parts.recipe import Recipe

GRID = torch.tensor(list(itertools.product(range(-2, 3), repeat=2))) * 1.0
SPREAD = 0.05


class _StackedLinear(nn.Module):
    """The same layer of several networks; row i of a batch belongs to network i mod their count."""

    def __init__(self, layers: list[nn.Linear]) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.stack([layer.weight.detach().T for layer in layers]))
        self.bias = nn.Parameter(torch.stack([layer.bias.detach()[None] for layer in layers]))

    def forward(self, rows: Tensor) -> Tensor:
        apart = rows.unflatten(0, (-1, len(self.weight))).transpose(0, 1)
        return torch.baddbmm(self.bias, apart, self.weight).transpose(0, 1).flatten(0, 1)


def stacked(networks: list[nn.Module]) -> nn.Module:
    """Several perceptrons as one module.

    They share no weight and no sample, and Adam treats each entry alone and ignores the loss's
    scale. So training the stack is training each, for one network's Python overhead.
    """
    if isinstance(networks[0], nn.Linear):
        return _StackedLinear(networks)
    if isinstance(networks[0], nn.Sequential):
        return nn.Sequential(*(stacked(list(layers)) for layers in zip(*networks, strict=True)))
    return networks[0]


def _coverage(generator: nn.Module) -> dict[str, float]:
    """A good sample lies within 3 standard deviations of a mode; a mode needs 10 in 2,500."""
    noise = torch.randn(2500, models.NOISE_SIZE, generator=torch.Generator().manual_seed(0))
    distance, mode = torch.cdist(generator(noise), GRID).min(1)
    good = distance <= 3 * SPREAD
    counts = mode[good].bincount(minlength=len(GRID))
    return {"modes": int((counts >= 10).sum()), "good": good.float().mean().item()}


@functools.cache
def _task(name: str, fashion: str) -> tuple:
    """The real data, a function that builds the two players, and one that scores a generator."""
    if name == "gaussians":
        noise = torch.randn(4000, len(GRID), 2, generator=torch.Generator().manual_seed(0))
        return (
            (GRID + SPREAD * noise).flatten(0, 1),
            lambda: (
                models.perceptron(models.NOISE_SIZE, 64, 64, 2),
                models.perceptron(2, 64, 64, 64, 1),
            ),
            _coverage,
        )
    images = data.load(fashion if name == "fashion" else "digits")
    frechet = metric.Frechet(images, torch.device("cpu"))
    build = functools.partial(models.dcgan if name == "fashion" else models.mlp, (1, 28, 28))
    return images.pixels, build, lambda generator: {"frechet": frechet(generator)}


def run(task: str, recipe: Recipe, seeds: tuple[int, ...], evaluations: int, fashion: str) -> list:
    """For each seed, the scores of the last and of the averaged generator."""
    real, build, score = _task(task, fashion)
    pairs = []
    for seed in seeds:
        torch.manual_seed(seed)
        pairs.append(build())
    count = len(seeds)
    players = pairs[0] if count == 1 else tuple(stacked(list(p)) for p in zip(*pairs, strict=True))
    game = Game(replace(recipe, seed=seeds[0], batch_size=count * recipe.batch_size), players, real)
    while game.evaluations < evaluations:
        game.iterate()

    @torch.no_grad()
    def scores(index: int) -> dict[str, float]:
        if count == 1:
            return score(game.generator)
        alone = pairs[index][0]
        for own, shared in zip(alone.parameters(), game.generator.parameters(), strict=True):
            own.copy_(shared[index].T.squeeze(1) if own.dim() == 1 else shared[index].T)
        return score(alone)

    last = [scores(index) for index in range(count)]
    with game.average.applied():
        return [{"last": last[index], "averaged": scores(index)} for index in range(count)]
