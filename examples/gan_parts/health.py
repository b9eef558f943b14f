"""Notices a run that has diverged, before it can overwrite a good file."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, distributed

from .models import NOISE_SIZE

# On a GPU, reading the losses makes the host wait, so it is not done at each iteration.
GPU_INTERVAL = 20


class Diverged(ArithmeticError):
    pass


def tensors_in(contents: Any) -> Iterator[Tensor]:
    if isinstance(contents, Tensor):
        yield contents
    elif isinstance(contents, dict | list | tuple):
        for part in contents.values() if isinstance(contents, dict) else contents:
            yield from tensors_in(part)


def is_finite(contents: Any) -> bool:
    return all(tensor.isfinite().all() for tensor in tensors_in(contents))


def require(fine: bool, device: torch.device) -> None:
    """All ranks stop together."""
    if distributed.is_initialized():
        faults = torch.tensor(float(not fine), device=device)
        distributed.all_reduce(faults)
        fine = not faults
    if not fine:
        raise Diverged


def check_losses(game: Any, losses: tuple[Tensor, Tensor]) -> None:
    if game.device.type == "cpu" or game.evaluations % GPU_INTERVAL < game.recipe.stages:
        # A scaler skips an overflow and lowers its scale, which helps only down to 1.
        require(is_finite(losses) or game.scaler.get_scale() > 1, game.device)


@torch.no_grad()
def check_state(game: Any, states: Any) -> None:
    """Weights can be finite and yet so large that the players' outputs are not."""
    generator, discriminator = map(copy.deepcopy, (game.generator, game.discriminator))
    noise = torch.randn(4, NOISE_SIZE, generator=torch.Generator().manual_seed(0))
    require(is_finite([states, discriminator(generator(noise.to(game.device)))]), game.device)
