"""The worst-case value of a generator: how well a retrained discriminator tells its images."""

import itertools
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torch_minmax import metrics

from . import losses
from .batches import Batch

# Batches are numbered as in training. These lie beyond any run, and are the same at every score.
FIRST_BATCH = 10**9
# Fakes are used several times, since drawing them costs as much as a step.
STEPS_PER_FAKE_BATCH = 4


def worst_case_of(game: Any, generator: nn.Module, steps: int) -> float:
    """Return `metrics.worst_case` for a generator in `eval()` mode, and change nothing."""
    recipe, discriminator = game.recipe, game.discriminator
    numbers = itertools.count(FIRST_BATCH, recipe.stages)

    def new_batch() -> Batch:
        return Batch(recipe, game.real, next(numbers), (0, 1), game.device)

    def loss_on(batch: Batch, fake: Tensor) -> Tensor:
        fake = batch.augmented(fake)
        real_scores, fake_scores = discriminator(torch.cat([batch.real, fake])).chunk(2)
        loss = losses.discriminator_loss(recipe.loss, real_scores, fake_scores)
        if recipe.loss == "wgan-gp":
            random = torch.Generator().manual_seed(0)
            loss = loss + losses.gradient_penalty(discriminator, batch.real, fake, random)
        return loss

    with torch.no_grad():
        pool = [generator(new_batch().noise) for _ in range(1 + steps // STEPS_PER_FAKE_BATCH)]
        batches = [new_batch() for _ in range(1 + steps // 10)]
        held = [(batch, generator(batch.noise)) for batch in batches]
    fakes = itertools.cycle(pool)
    with warnings.catch_warnings():
        # The steps are few on purpose: a best response would recognise every fake of a young run.
        warnings.filterwarnings("ignore", "worst_case stopped")
        return metrics.worst_case(
            lambda: loss_on(new_batch(), next(fakes)),
            discriminator,
            steps=steps,
            held_out=lambda: sum(loss_on(*pair).item() for pair in held) / len(held),
        )
