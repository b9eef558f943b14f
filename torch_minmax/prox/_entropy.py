"""The Euclidean prox of the entropy on the probability simplex."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._types import Scalar
from ._base import Operator, check_dim
from ._structure import Derivative, Equality, simplex_equality, within_hyperplane

# The number of corrections of the shift is fixed, so that nothing is read from the device.
_SHIFT_STEPS = {torch.float32: 3, torch.float64: 4}


class Entropy(Operator):
    r"""The prox of the negative entropy on the probability simplex, for smoothed games.

    It adds the penalty $w \sum_i p_i \log p_i$ to a player whose entries sum to 1. Against fixed
    costs $c$ the player then chooses $\operatorname{softmax}(-c / w)$, and a game between such
    players has the quantal response (logit) equilibrium with precision $1 / w$. The result solves

    $$p_i + t \log p_i = z_i - s, \qquad t = w \cdot \text{step},$$

    where the shift $s$ makes the entries sum to 1. It can be differentiated.

    Args:
        weight: the weight $w$, or temperature. With 0 this is `Simplex`.
        dim: the dimension along which the entries sum to 1. The others are a batch.

    Examples:
        >>> costs = torch.tensor([0.0, 1.0], dtype=torch.float64)
        >>> result = solve_vi(lambda p: costs, [0.5, 0.5], prox.Entropy(1.0))
        >>> torch.allclose(result.z, (-costs).softmax(0))
        True

    References:
        McKelvey and Palfrey (1995), Quantal Response Equilibria for Normal Form Games.
    """

    def __init__(self, weight: float, dim: int = -1) -> None:
        self.weight = checks.number("weight", weight, at_least=0)
        self.dim = checks.integer("dim", dim)

    def _coupled_dims(self) -> tuple[int, ...] | None:
        return (self.dim,)

    def _temperature(self, point: Tensor, step: Scalar) -> Tensor:
        """Return t for each entry, within the range in which the iteration cannot overflow."""
        finfo = torch.finfo(point.dtype)
        return (torch.ones_like(point) * (self.weight * step)).clamp(
            finfo.tiny**0.5, finfo.max**0.8
        )

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        check_dim(self, self.dim, point)
        t = self._temperature(point, step).detach()
        if not (point.requires_grad and torch.is_grad_enabled()):
            return _solve(point, t, self.dim)
        result: Tensor = _Differentiable.apply(point, t, self.dim)
        return result

    def _derivative(self, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
        slopes = result / (result + self._temperature(point, step))
        return within_hyperplane(slopes, 1.0, (self.dim,))

    def _equality(self, like: Tensor) -> Equality | None:
        return simplex_equality(like, (self.dim,), has_penalty=True)


def _wright_omega(a: Tensor, newton_steps: int) -> Tensor:
    """Return the w with w + log(w) = a. The first guess (Winitzki 2003) is right to 2 %."""
    soft = torch.nn.functional.softplus(a)
    w = soft * (1 - soft.log1p() / (2 + soft))
    for _ in range(newton_steps):
        w = w * ((1 + a - w.log()) / (1 + w))
    return w


def _solve(z: Tensor, t: Tensor, dim: int) -> Tensor:
    z, log_t = z - z.amax(dim, keepdim=True), t.log()
    # Two lower bounds on the shift make a close first guess. One is Jensen's inequality for the k
    # largest entries, whose mean weight is at most 1/k. The other is a softmax's shift, less 1.
    counts = torch.ones_like(z).cumsum(dim)
    ordered = z.sort(dim, descending=True).values
    of_largest = ((ordered.cumsum(dim) - 1) / counts + t * counts.log()).amax(dim, keepdim=True)
    shift = of_largest.maximum(t * (z / t).logsumexp(dim, keepdim=True) - 1)
    least = math.log(torch.finfo(z.dtype).tiny) + 2

    def weights_over_t(shift: Tensor, newton_steps: int) -> Tensor:
        a = (z - shift) / t - log_t
        return _wright_omega(a.clamp_min(least), newton_steps).masked_fill(a < least, 0)

    for steps_left in reversed(range(_SHIFT_STEPS[z.dtype])):
        shift = shift + _correction(weights_over_t(shift, 1 if steps_left else 2), t, dim)
    w = weights_over_t(shift, 3)
    # The last Newton step is applied to the weights themselves, which have digits to spare.
    p, slope = t * w, w / (1 + w)
    p = (p - slope * (p.sum(dim, keepdim=True) - 1) / slope.sum(dim, keepdim=True)).clamp_min(0)
    return p / p.sum(dim, keepdim=True)


def _correction(w: Tensor, t: Tensor, dim: int) -> Tensor:
    """Return the change δ of the shift that makes the weights t·w sum to nearly 1.

    Large weights fall linearly with δ and small ones exponentially, on which Newton's method is
    slow. So the sum is modelled as A − B·δ/t + C·exp(−δ/t), which matches two derivatives, and the
    Wright omega function gives that model's root.
    """
    tiny, rest = torch.finfo(w.dtype).tiny, 1 / (1 + w)
    p = t * w
    exponential = (p * rest**3).sum(dim, keepdim=True)
    linear = (p * rest * (w * rest) * (1 + rest)).sum(dim, keepdim=True).clamp_min(tiny**0.9)
    level = (p.sum(dim, keepdim=True) - exponential - 1) / linear
    ratio = exponential.clamp_min(tiny).log() - linear.log()
    omega = _wright_omega((ratio - level).clamp_min(math.log(tiny) + 2), 3)
    return t.narrow(dim, 0, 1) * torch.where(omega > 1, ratio - omega.log(), level + omega)


class _Differentiable(torch.autograd.Function):
    """Differentiates the solution implicitly. The backward pass is differentiable in turn."""

    generate_vmap_rule = True

    @staticmethod
    def forward(z: Tensor, t: Tensor, dim: int) -> Tensor:
        return _solve(z, t, dim)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, int], output: Tensor) -> None:
        ctx.save_for_backward(output, inputs[1])
        ctx.dim = inputs[2]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        p, t = ctx.saved_tensors
        slope = p / (p + t)
        mean = (slope * gradient).sum(ctx.dim, keepdim=True) / slope.sum(ctx.dim, keepdim=True)
        return slope * (gradient - mean), None, None
