"""The Euclidean prox of the entropy on the probability simplex."""

import copy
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
        weight: the weight $w$, or temperature. With 0 this is `Simplex`. It is one number for
            all slices. If that is a tensor that requires grad, it is read at each call and gets its
            gradient, and it must stay above 0.
        dim: the dimension along which the entries sum to 1. The others are a batch.

    Examples:
        >>> costs = torch.tensor([0.0, 1.0], dtype=torch.float64)
        >>> result = solve_vi(lambda p: costs, [0.5, 0.5], prox.Entropy(1.0))
        >>> torch.allclose(result.z, (-costs).softmax(0))
        True

    References:
        McKelvey and Palfrey (1995), Quantal Response Equilibria for Normal Form Games.
    """

    # These defaults also serve pickles that lack the attributes.
    _learned: Tensor | None = None  # the weight, if it requires grad
    _least = 0.0  # No probability is returned that is smaller.

    def __init__(self, weight: Scalar, dim: int = -1) -> None:
        self.weight = weight
        self.dim = checks.integer("dim", dim)

    @property
    def weight(self) -> Scalar:
        """The temperature: a number, or the tensor that is being learned."""
        return vars(self)["weight"] if self._learned is None else self._learned

    @weight.setter
    def weight(self, value: Scalar) -> None:
        vars(self)["weight"] = checks.number("weight", value, at_least=0)
        if isinstance(value, Tensor) and value.requires_grad:
            self._learned = value
        else:
            vars(self).pop("_learned", None)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(weight={self.weight!r}, dim={self.dim!r})"

    def __getstate__(self) -> dict[str, Any]:
        """Keep only the value of a weight that was computed, since its graph cannot be copied."""
        if self._learned is None or self._learned.is_leaf:
            return vars(self)
        return {**vars(self), "weight": self._learned.item(), "_learned": None}

    def _for_batch(self, dtype: torch.dtype) -> Operator:
        """Keep every probability above underflow, so that its logarithm has the right gradient."""
        result = copy.copy(self)
        result._learned, result._least = self._learned, torch.finfo(dtype).tiny ** 0.8
        return result

    def _coupled_dims(self) -> tuple[int, ...] | None:
        return (self.dim,)

    def _temperature(self, point: Tensor, step: Scalar) -> Tensor:
        """Return t for each entry, within the range in which the iteration cannot overflow."""
        finfo, weight = torch.finfo(point.dtype), self.weight
        if isinstance(weight, Tensor):
            if not 0 < weight.item() < math.inf:
                raise ValueError(
                    f"the learned weight of Entropy must stay above 0, and is {weight.item()}; "
                    "learn its logarithm, and build Entropy(log_weight.exp()) in each step"
                )
            weight = weight.reshape(()).to(point)
        return (torch.ones_like(point) * (weight * step)).clamp(finfo.tiny**0.5, finfo.max**0.8)

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        check_dim(self, self.dim, point)
        t = self._temperature(point, step)
        if not ((point.requires_grad or t.requires_grad) and torch.is_grad_enabled()):
            return _solve(point, t, self.dim, self._least)
        result: Tensor = _Differentiable.apply(point, t, self.dim, self._least)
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


def _solve(z: Tensor, t: Tensor, dim: int, least_result: float) -> Tensor:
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
    p = p / p.sum(dim, keepdim=True)
    return p.clamp_min(least_result) if least_result else p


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
    def forward(z: Tensor, t: Tensor, dim: int, least: float) -> Tensor:
        return _solve(z, t, dim, least)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, int, float], output: Tensor) -> None:
        z, t, ctx.dim, ctx.least = inputs
        ctx.save_for_backward(output, t, z if t.requires_grad else None)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        p, t, z = ctx.saved_tensors
        slope = p / (p + t)
        mean = (slope * gradient).sum(ctx.dim, keepdim=True) / slope.sum(ctx.dim, keepdim=True)
        for_z = slope * (gradient - mean)
        if z is None:
            return for_z, None, None, None
        # Raising t by δ acts as lowering z by δ·log p. Where p was raised to `least`, its true
        # logarithm follows from the equation that it shares with the largest entry.
        top = p.amax(ctx.dim, keepdim=True)
        from_equation = top.log() + (z - z.amax(ctx.dim, keepdim=True) + top) / t
        logs = torch.where(p > ctx.least, p.masked_fill(p == 0, 1).log(), from_equation)
        return for_z, -for_z * logs.masked_fill(p == 0, 0), None, None
