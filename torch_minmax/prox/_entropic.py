"""The marker that selects the entropic geometry."""

import torch
from torch import Tensor

from .. import _checks as checks
from .._types import Scalar
from ._base import Operator, check_dim


class EntropicSimplex(Operator):
    r"""Makes an optimizer take multiplicative steps, for probability vectors.

    $$z^+ \propto z \, e^{-\eta d}$$

    Here $d$ is the optimizer's direction. With it `ExtraGradient` is Mirror-Prox. The start must be
    positive and sum to 1. It changes the steps and not the solution; for a smoothed game use
    `Entropy`. Called directly, it normalises positive weights.

    Args:
        dim: the dimension along which the entries sum to 1. The others are a batch.

    Examples:
        >>> prox.EntropicSimplex()(torch.tensor([1.0, 3.0]), 1.0)
        tensor([0.2500, 0.7500])

    References:
        Nemirovski (2004), Prox-Method with Rate of Convergence O(1/t) for Variational Inequalities.
    """

    def __init__(self, dim: int = -1) -> None:
        self.dim = checks.integer("dim", dim)

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        check_dim(self, self.dim, point)
        return point / point.sum(self.dim, keepdim=True)

    def _fault_on_batch(self, rank: int) -> str | None:
        return "EntropicSimplex is no Euclidean prox; use prox.Simplex() or prox.Entropy(weight)"

    def _fault(self, point: Tensor, is_start: bool) -> str | None:
        """Describe what is wrong with these weights, or return None if a step can use them.

        After the start they need not sum to 1, and a weight may have underflowed to zero.
        """
        check_dim(self, self.dim, point)
        if point.untyped_storage().device.type == "meta":  # A fake tensor has no values.
            return None
        if not is_start:
            if point.numel() and (point.min() < 0 or (point.sum(self.dim) == 0).any()):
                return (
                    "hold weights, but it was given a negative one, or only zeros along dim "
                    f"{self.dim}; set it to positive weights that sum to 1"
                )
            return None
        slack = max(1e-5, 2 * torch.finfo(point.dtype).eps)
        if (point > 0).all() and ((point.float().sum(self.dim) - 1).abs() <= slack).all():
            return None
        return (
            "start inside the simplex: positive, since a zero weight never moves, and summing to 1 "
            f"along dim {self.dim}; start from uniform weights, or from a softmax"
        )
