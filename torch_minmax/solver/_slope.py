"""The Jacobian of one tensor's prox."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import apply_prox


def slope_of(prox: Any, point: Tensor, step: Any, dims: tuple[int, ...] | None) -> Tensor:
    """A vector if the prox couples no entries, and else a matrix.

    One product serves all slices that the prox treats apart, so it takes as many as a slice has
    entries.
    """
    places = torch.arange(point.numel(), device=point.device).view(point.shape)
    if dims is None:
        slices = places.view(1, -1)
    elif dims:
        slices = places.movedim(dims[0], -1).reshape(-1, point.shape[dims[0]])
    else:
        slices = places.view(-1, 1)
    seeds = point.new_zeros(slices.shape[1], point.numel()).scatter_(1, slices.T, 1.0)
    products = _products(prox, point, step, seeds.view(-1, *point.shape)).reshape(seeds.shape)
    products = products.nan_to_num(0.0, 0.0, 0.0)
    if dims == ():
        return products[0]
    result = point.new_zeros(point.numel(), point.numel())
    result[slices[:, :, None], slices[:, None]] = products[:, slices].transpose(0, 1)
    return result


def _products(prox: Any, point: Tensor, step: Any, seeds: Tensor) -> Tensor:
    """A prox's Jacobian is symmetric, so autograd and differences give the same."""
    try:
        with torch.enable_grad():
            leaf = point.clone().requires_grad_()
            result = apply_prox(prox, leaf.clone(), step)
            if len(seeds) == 1:
                return torch.autograd.grad(result, leaf, seeds[0])[0]
            return torch.autograd.grad(result, leaf, seeds, is_grads_batched=True)[0]
    except RuntimeError:  # it works outside autograd
        reach = math.sqrt(torch.finfo(point.dtype).eps) * (float(point.abs().max()) or 1.0)
        base = apply_prox(prox, point.clone(), step)
        moved = [apply_prox(prox, point.add(seed, alpha=reach), step) for seed in seeds]
        return (torch.stack(moved) - base) / reach
