"""The marker that selects the entropic geometry."""

import torch
from torch import Tensor

from .. import _checks as checks
from .._types import Scalar
from ._base import Operator, check_dim


class EntropicSimplex(Operator):
    """Selects multiplicative steps, z·exp(−ηd) normalised along `dim`, for probability vectors.

    With it `ExtraGradient` is Mirror-Prox and `ClairvoyantEG` is clairvoyant multiplicative
    weights. Called directly, it normalises positive weights, which is their projection in KL.
    """

    def __init__(self, dim: int = -1) -> None:
        self.dim = checks.integer("dim", dim)

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        check_dim(self, self.dim, point)
        return point / point.sum(self.dim, keepdim=True)

    def _check_start(self, point: Tensor, name: str) -> None:
        check_dim(self, self.dim, point)
        if point.untyped_storage().device.type == "meta":  # a fake tensor has no values
            return
        slack = max(1e-5, 2 * torch.finfo(point.dtype).eps)
        totals = point.float().sum(self.dim)
        if not ((point > 0).all() and ((totals - 1).abs() <= slack).all()):
            raise ValueError(
                f"the entropic geometry needs {name} to start inside the simplex: positive, since "
                f"a zero weight never moves, and summing to 1 along dim {self.dim}; "
                "start from uniform weights, or from a softmax"
            )

    def _check_weights(self, point: Tensor, name: str) -> None:
        """What a later step needs. It normalises, and a weight may have underflowed to zero."""
        if point.numel() and (point.min() < 0 or (point.sum(self.dim) == 0).any()):
            raise ValueError(
                f"the entropic geometry needs {name} to hold weights, but it was given a negative "
                f"one, or only zeros along dim {self.dim}; set it to positive weights that sum to 1"
            )
