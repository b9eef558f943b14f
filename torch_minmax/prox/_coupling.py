"""Ready-made `coupling_prox` hooks for `OGAProx`, for couplings with no closed-form prox."""

import math
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .. import _checks as checks
from .._ambient import Neutral
from .._tensors import local_norm
from .._types import CouplingProx, Prox
from ._entropic import EntropicSimplex

Objective = Callable[[list[Tensor], list[Tensor]], Tensor]
_REMEDY = (
    "They are copies of the parameters. To train a module, leave out coupling_prox, so that "
    "OGAProx reads .grad, or run the module on the xs with torch.func.functional_call"
)


def linearized(objective: Objective, prox: Prox | None = None) -> CouplingProx:
    r"""Build a `coupling_prox` for `OGAProx` that takes one proximal gradient step.

    $$x^+ = \operatorname{prox}(x - \tau \nabla_x \Phi(x, y^+), \tau)$$

    `OGAProx` takes this step by itself if it has no hook, from `.grad` and in a second stage. It is
    the accelerated primal-dual method, and PDHG if $\Phi$ is bilinear. If
    $\nabla_x \Phi$ has the Lipschitz constant $L_{xx}$ in x, replace the safe step $\tau$ by $1 /
    (1/\tau + L_{xx})$.

    Args:
        objective: $\Phi$ as `(xs, ys) -> scalar`, on two lists of tensors. It must use the xs,
            which are copies of the parameters.
        prox: the constraint or penalty on each tensor of x.

    Examples:
        >>> step = prox.linearized(lambda xs, ys: xs[0] * ys[0])
        >>> step([torch.tensor(1.0)], [torch.tensor(2.0)], 0.25)
        [tensor(0.5000)]

    References:
        Hamedani and Aybat (2021), A Primal-Dual Algorithm with Line Search for General
        Convex-Concave Saddle Point Problems.
    """
    _check(objective, prox)
    return partial(_linearized, objective, prox)


def inexact(
    objective: Objective, prox: Prox | None = None, *, tol: float = 1e-8, max_steps: int = 1000
) -> CouplingProx:
    r"""Build a `coupling_prox` for `OGAProx` that solves its subproblem iteratively.

    $$x^+ = \operatorname{argmin}_u \Phi(u, y^+) + \|u - x\|^2 / 2\tau$$

    It takes accelerated proximal gradient steps with backtracking.

    Args:
        objective: $\Phi$ as `(xs, ys) -> scalar`, which must be convex and smooth in xs.
        prox: the constraint, or the nonsmooth part of $\Phi$, on each tensor of x.
        tol: the factor by which the subproblem's projected gradient must shrink. It also stops at
            rounding error.
        max_steps: the most inner steps. Reaching it gives a warning.

    Examples:
        >>> step = prox.inexact(lambda xs, ys: ys[0] * xs[0] ** 2 / 2)
        >>> step([torch.tensor(1.0)], [torch.tensor(3.0)], 1.0)
        [tensor(0.2500)]

    References:
        Beck and Teboulle (2009), A Fast Iterative Shrinkage-Thresholding Algorithm for Linear
        Inverse Problems.
    """
    _check(objective, prox)
    checks.number("tol", tol, at_least=0)
    checks.integer("max_steps", max_steps, at_least=1)
    return partial(_inexact, objective, prox, tol, max_steps)


def _check(objective: Objective, prox: Prox | None) -> None:
    checks.function("objective", objective)
    checks.operator_or_none("prox", prox)
    if isinstance(prox, EntropicSimplex):
        raise ValueError("prox must be a Euclidean operator; use Simplex() here")


def _gradient(objective: Objective, xs: list[Tensor], ys: list[Tensor]) -> list[Tensor]:
    with Neutral(grad=True):
        xs, ys = ([t.clone() if t.is_inference() else t for t in side] for side in (xs, ys))
        leaves = [x.detach().requires_grad_() for x in xs]
        value = objective(leaves, ys)
        if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
            raise ValueError(
                "objective(xs, ys) must return a scalar computed from the xs it is given. "
                + _REMEDY
            )
        gradients = torch.autograd.grad(value, leaves, allow_unused=True)
    ignored = [index for index, gradient in enumerate(gradients) if gradient is None]
    if len(ignored) == len(xs):
        raise ValueError(f"objective(xs, ys) uses none of the xs that it is given. {_REMEDY}")
    if ignored:
        warnings.warn(
            f"objective(xs, ys) does not use the xs at positions {ignored}, so they are not "
            f"trained. {_REMEDY}",
            RuntimeWarning,
            stacklevel=2,
        )
    return [torch.zeros_like(x) if g is None else g for x, g in zip(xs, gradients, strict=True)]


def _add(xs: list[Tensor], along: list[Tensor], alpha: float) -> list[Tensor]:
    return [x + alpha * direction for x, direction in zip(xs, along, strict=True)]


def _prox_of_each(prox: Prox | None, xs: list[Tensor], step: float) -> list[Tensor]:
    return xs if prox is None else [checks.returned_point("prox", prox(x, step), x) for x in xs]


def _linearized(
    objective: Objective, prox: Prox | None, xs: list[Tensor], ys: list[Tensor], tau: float
) -> list[Tensor]:
    return _prox_of_each(prox, _add(xs, _gradient(objective, xs, ys), -tau), tau)


def _inexact(
    objective: Objective,
    prox: Prox | None,
    tol: float,
    max_steps: int,
    xs: list[Tensor],
    ys: list[Tensor],
    tau: float,
) -> list[Tensor]:
    if tau == 0:
        return xs

    def inner_gradient(us: list[Tensor]) -> list[Tensor]:  # of Φ(u, y) + ‖u − x‖²/(2τ)
        return _add(_gradient(objective, us, ys), _add(us, xs, -1), 1 / tau)

    rounding = 4 * max(torch.finfo(x.dtype).eps for x in xs)
    step, target = tau, None
    current, ahead, gradient = xs, xs, inner_gradient(xs)
    for _ in range(max_steps):
        trial = _prox_of_each(prox, _add(ahead, gradient, -step), step)
        length = local_norm(_add(trial, ahead, -1))
        if not math.isfinite(length):
            raise FloatingPointError("prox.inexact met a gradient that is not finite; lower lr")
        if length <= rounding * local_norm(trial):
            return trial
        if not step * local_norm(_add(inner_gradient(trial), gradient, -1)) <= 1.001 * length:
            step /= 2
            continue
        target = tol * length / step if target is None else target
        if length / step <= target:
            return trial
        root = math.sqrt(step / tau)  # the inner problem is (1/τ)-strongly convex
        ahead = _add(trial, _add(trial, current, -1), (1 - root) / (1 + root))
        current, gradient = trial, inner_gradient(ahead)
    warnings.warn(
        f"prox.inexact did not reach tol in {max_steps} steps; raise max_steps or tol",
        RuntimeWarning,
        stacklevel=2,
    )
    return current
