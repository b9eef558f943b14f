"""Proximal operators of penalties: argmin over u of step·penalty(u) + ‖u − z‖²/2."""

import copy
from typing import Any, cast

import torch
from torch import Tensor

from .. import _checks as checks
from .._types import Prox, Scalar
from ._base import Operator, check_dim, coupled_dims, is_elementwise, safe_norm
from ._entropic import EntropicSimplex
from ._structure import Derivative, Equality
from ._wrappers import as_operator


def _for_autograd(point: Tensor) -> Tensor:
    """Return a copy that autograd can keep, of a point that is about to be overwritten.

    It is needed also if only the step or an inner prox's weight requires grad.
    """
    return point.clone() if torch.is_grad_enabled() else point


class _Penalty(Operator):
    _numbers = ("weight",)

    def __init__(self, weight: float) -> None:
        self.weight = checks.number("weight", weight, at_least=0)
        self._note_detached(weight=weight)


class L1(_Penalty):
    r"""The prox of the L1 penalty $w \|z\|_1$, which makes entries exactly zero.

    $$z^+ = \operatorname{sign}(z) \max(|z| - w \cdot \text{step}, 0)$$

    Args:
        weight: the weight $w$ of the penalty.

    Examples:
        >>> prox.L1(0.5)(torch.tensor([2.0, 0.25]), 1.0)
        tensor([1.5000, 0.0000])

    References:
        Parikh and Boyd (2014), Proximal Algorithms.
    """

    _elementwise = True

    def _coupled_dims(self) -> tuple[int, ...] | None:
        return ()

    def _apply_in_place(self, point: Tensor, step: Scalar) -> Tensor:
        threshold = self.weight * step
        return point.sub_(_for_autograd(point).clamp(-threshold, threshold))  # type: ignore[arg-type]

    def _apply_to_block(self, block: Any, step: Any) -> None:
        each = block.each
        size, threshold = each.abs(block), block.cast(-self.weight * step)
        # Without `alpha`, torch takes a tensor for a number, and reads it back to the host.
        each.add_(size, threshold, **({"alpha": 1} if isinstance(threshold, Tensor) else {}))
        each.clamp_min_(size, 0.0)
        each.sign_(block)
        each.mul_(block, size)

    def _derivative(self, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
        return Derivative(((result != 0) | (point == result)).to(point))


class GroupL1(_Penalty):
    r"""The prox of the group lasso, which makes whole slices exactly zero.

    The penalty is $w$ times the sum of the slices' Euclidean norms. Each slice becomes

    $$z^+ = \max(1 - w \cdot \text{step} / \|z\|_2, 0) \, z$$

    Args:
        weight: the weight $w$ of the penalty.
        dim: the dimension along which each norm is taken.

    Examples:
        >>> prox.GroupL1(2.5, dim=1)(torch.tensor([[3.0, 4.0], [1.0, 1.0]]), 1.0)
        tensor([[1.5000, 2.0000],
                [0.0000, 0.0000]])

    References:
        Parikh and Boyd (2014), Proximal Algorithms.
    """

    def __init__(self, weight: float, dim: int) -> None:
        super().__init__(weight)
        self.dim = checks.integer("dim", dim)

    def _coupled_dims(self) -> tuple[int, ...] | None:
        return (self.dim,)

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        check_dim(self, self.dim, point)
        length, threshold = safe_norm(point, self.dim), self.weight * step
        tiny = torch.finfo(point.dtype).tiny
        return point * ((length - threshold).relu() / length.clamp_min(tiny))

    def _derivative(self, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
        length = safe_norm(point, self.dim).clamp_min(torch.finfo(point.dtype).tiny)
        unit = point / length
        factor = (1 - self.weight * step / length).clamp_min(0).expand_as(point)
        return Derivative(factor, (factor - 1) * unit * (factor > 0), unit)


class SquaredL2(_Penalty):
    r"""The prox of the ridge penalty $w \|z\|^2 / 2$, alone or added to another set or penalty.

    $$z^+ = \operatorname{within}(z / c, \, \text{step} / c), \qquad c = 1 + w \cdot \text{step}$$

    Args:
        weight: the weight $w$ of the penalty.
        within: the prox of a further constraint or penalty.

    Examples:
        >>> prox.SquaredL2(1.0, within=prox.NonNegative())(torch.tensor([4.0, -2.0]), 1.0)
        tensor([2., 0.])

    References:
        Parikh and Boyd (2014), Proximal Algorithms.
    """

    def __init__(self, weight: float, within: Prox | None = None) -> None:
        super().__init__(weight)
        checks.operator_or_none("within", within)
        if isinstance(within, EntropicSimplex):
            raise ValueError("within must be a Euclidean operator; use Simplex() here")
        self.within = within

    @property
    def _elementwise(self) -> bool:  # type: ignore[override]
        return is_elementwise(self.within)

    def _coupled_dims(self) -> tuple[int, ...] | None:
        return coupled_dims(self.within)

    def _at(self, whole: Tensor, rows: Tensor) -> Prox:
        if self._elementwise or not isinstance(self.within, Operator):
            return self
        return SquaredL2(self.weight, self.within._at(whole, rows))

    def _apply_in_place(self, point: Tensor, step: Scalar) -> Tensor:
        shrink = 1 + self.weight * step
        point.div_(shrink)
        if self.within is None:
            return point
        result = self.within(_for_autograd(point), step / shrink)  # type: ignore[arg-type]
        return point.copy_(checks.returned_point("within", result, point))

    def _apply_to_block(self, block: Any, step: Any) -> None:
        shrink = 1 + self.weight * step
        block.each.div_(block, block.cast(shrink))
        if self.within is not None:
            cast(Operator, self.within)._apply_to_block(block, step / shrink)

    def _derivative(self, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
        shrink = 1 + self.weight * step
        inner = as_operator(self.within)._derivative(point / shrink, result, step / shrink)
        if inner is None:
            return None
        left = None if inner.left is None else inner.left / shrink
        return Derivative(inner.diagonal / shrink, left, inner.right)

    def _modulus(self) -> float:
        return self.weight + as_operator(self.within)._modulus()

    def _equality(self, like: Tensor) -> Equality | None:
        inner = as_operator(self.within)._equality(like)
        return None if inner is None else inner._replace(has_penalty=True)

    def _fault_on_batch(self, rank: int) -> str | None:
        return as_operator(self.within)._fault_on_batch(rank)

    def _for_batch(self, dtype: torch.dtype) -> Operator:
        if self.within is None or not self._is_built_in:
            return self
        result = copy.copy(self)
        result.within = as_operator(self.within)._for_batch(dtype)
        return result

    @property
    def _is_built_in(self) -> bool:  # type: ignore[override]
        return as_operator(self.within)._is_built_in
