"""The Jacobian of one tensor's prox, which semismooth Newton methods need."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._checks import apply_prox
from ...prox._base import Operator


def prox_jacobian(
    prox: Operator,
    point: Tensor,
    step: Any,
    dims: tuple[int, ...] | None,
    check_deadline: Callable[[], None] = lambda: None,
) -> Tensor:
    """Return the Jacobian as a matrix, or as its diagonal if the prox couples no entries.

    `dims` are the dimensions that the prox couples. One Jacobian-vector product serves all slices
    at once, so the number of products is the length of a slice.
    """
    places = torch.arange(point.numel(), device=point.device).view(point.shape)
    if dims is None:
        slices = places.view(1, -1)
    elif dims:
        slices = places.movedim(dims[0], -1).reshape(-1, point.shape[dims[0]])
    else:
        slices = places.view(-1, 1)
    seeds = point.new_zeros(slices.shape[1], point.numel()).scatter_(1, slices.T, 1.0)
    products = jacobian_products(prox, point, step, seeds.view(-1, *point.shape), check_deadline)
    products = products.reshape(seeds.shape).nan_to_num(0.0, 0.0, 0.0)
    if dims == ():
        return products[0]
    result = point.new_zeros(point.numel(), point.numel())
    result[slices[:, :, None], slices[:, None]] = products[:, slices].transpose(0, 1)
    return result


def jacobian_products(
    prox: Operator, point: Tensor, step: Any, seeds: Tensor, check_deadline: Callable[[], None]
) -> Tensor:
    """Multiply the Jacobian by each seed, by autograd if that is right and else by differences.

    The Jacobian of a prox is symmetric, so backward and forward products are equal.
    """
    products = products_by_autograd(prox, point, step, seeds)
    if products is not None and prox._is_built_in:
        return products
    share, largest = math.sqrt(torch.finfo(point.dtype).eps), float(point.abs().max()) or 1.0
    size = share * largest
    base = apply_prox(prox, point.clone(), step)

    def difference(seed: Tensor) -> Tensor:
        check_deadline()
        return (apply_prox(prox, point.add(seed, alpha=size), step) - base) / size

    if products is not None:
        # A user's prox may do part of its work outside autograd, so one product is compared.
        # Each entry moves by a share of its own size, so that small ones do not cross a kink.
        sizes = (seeds * point).reshape(len(seeds), -1).abs().amax(1) / largest
        mixture = torch.linspace(0.5, 1, len(seeds)).to(point) * sizes
        seed, product = (torch.tensordot(mixture, each, 1) for each in (seeds, products))
        if ((difference(seed) - product).abs() <= 1e-2 * seed + 4 * share).all():
            return products
    return torch.stack([difference(seed) for seed in seeds])


def products_by_autograd(prox: Any, point: Tensor, step: Any, seeds: Tensor) -> Tensor | None:
    """Multiply the Jacobian by each seed, or return None if autograd cannot follow the prox."""
    try:
        with torch.enable_grad():
            leaf = point.clone().requires_grad_()
            result = apply_prox(prox, leaf.clone(), step)
            if len(seeds) == 1:
                return torch.autograd.grad(result, leaf, seeds[0])[0][None]
            return torch.autograd.grad(result, leaf, seeds, is_grads_batched=True)[0]
    except RuntimeError:  # The prox works outside autograd, as in NumPy.
        return None
