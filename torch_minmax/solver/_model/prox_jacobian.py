"""The Jacobian of the players' proxes, which semismooth Newton methods need."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._checks import apply_prox
from ...prox._base import Operator
from ...prox._structure import Derivative


class ProxJacobian:
    """The Jacobian S of all proxes on a flat vector, or on each row of a batch of such vectors.

    It starts as the identity, and each prox then fills in its own place. With closed forms S is
    diag(diagonal) − left·rightᵀ, where the second term joins only coordinates of one block. A prox
    without a closed form gives a matrix.
    """

    def __init__(self, like: Tensor, eps: float) -> None:
        self.diagonal, self._eps = torch.ones_like(like), eps
        self.left, self.right = torch.zeros_like(like), torch.zeros_like(like)
        # For each coordinate, the first coordinate of its block.
        self.blocks = torch.arange(like.shape[-1], device=like.device)
        self.matrices: list[tuple[slice, Tensor]] = []
        self.is_diagonal = True

    def set_closed_form(
        self, place: slice, derivative: Derivative, dims: tuple[int, ...] | None
    ) -> None:
        """Fill in a prox that couples `dims`. With a batch, its tensors have that dimension too."""
        batch = self.diagonal.shape[:-1]
        self.diagonal[..., place] = derivative.diagonal.reshape(*batch, -1)
        if derivative.left is None or derivative.right is None:
            return
        self.is_diagonal = False
        self.left[..., place] = derivative.left.reshape(*batch, -1)
        self.right[..., place] = derivative.right.reshape(*batch, -1)
        shape = (1,) * len(batch) + derivative.diagonal.shape[len(batch) :]
        blocks = self.blocks[place].view(shape)
        blocks.copy_(blocks.amin() if dims is None else blocks.amin(dims, keepdim=True))

    def set_matrix(self, place: slice, matrix: Tensor) -> None:
        self.is_diagonal = False
        self.diagonal[..., place] = matrix.diagonal(dim1=-2, dim2=-1)
        self.matrices.append((place, matrix))

    @cached_property
    def free(self) -> Tensor:
        """The coordinates at which S is not zero, for a single vector."""
        return (self.diagonal > self._eps**2).nonzero()[:, 0]

    def times(self, v: Tensor) -> Tensor:
        sums = torch.zeros_like(v).index_add_(-1, self.blocks, self.right * v)
        result = self.diagonal * v - self.left * sums[..., self.blocks]
        for place, matrix in self.matrices:
            result[..., place] = (matrix @ v[..., place, None])[..., 0]
        return result

    def dense(self, kept: Tensor | slice = slice(None)) -> Tensor:
        """Return the rows and columns `kept` of S, which must be in increasing order."""
        diagonal, coupling = self.diagonal[..., kept].diag_embed(), self.coupling(kept)
        return diagonal if coupling is None else diagonal - coupling

    def coupling(self, kept: Tensor | slice = slice(None)) -> Tensor | None:
        """Return diag(diagonal) − S among the coordinates `kept`, or None if S is diagonal."""
        if self.is_diagonal:
            return None
        blocks = self.blocks[kept]
        result = self.left[..., kept, None] * self.right[..., None, kept]
        result.masked_fill_(blocks[:, None] != blocks, 0)
        for place, matrix in self.matrices:
            indices = torch.arange(len(self.blocks), device=blocks.device)[kept]
            rows = ((indices >= place.start) & (indices < place.stop)).nonzero()[:, 0]
            own = indices[rows] - place.start
            result[..., rows[:, None], rows] = -matrix[..., own[:, None], own]
            result[..., rows, rows] = 0
        return result


def jacobian_by_probing(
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
