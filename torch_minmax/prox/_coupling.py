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
from ._wrappers import as_operator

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
        tol: the factor by which the subproblem's projected gradient must shrink. It also stops once
            every entry of that gradient is down to its own rounding error.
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
    subproblem = _Subproblem(objective, prox, xs, ys, tau)
    step, target = tau, None
    current = ahead = subproblem.start
    gradient = subproblem.gradient(ahead)
    for _ in range(max_steps):
        trial = subproblem.prox(_add(ahead, gradient, -step), step)
        move = _add(trial, ahead, -1)
        length = local_norm(move)
        if not math.isfinite(length):
            raise FloatingPointError("prox.inexact met a gradient that is not finite; lower lr")
        if length <= subproblem.rounding * local_norm(trial):
            if subproblem.is_rounding_error(ahead, gradient, [each / step for each in move]):
                return subproblem.rounded(trial)
        elif (
            not step * local_norm(_add(subproblem.gradient(trial), gradient, -1)) <= 1.001 * length
        ):
            step /= 2
            continue
        target = tol * length / step if target is None else target
        if length / step <= target:
            return subproblem.rounded(trial)
        root = math.sqrt(step / tau)  # the inner problem is (1/τ)-strongly convex
        ahead = _add(trial, _add(trial, current, -1), (1 - root) / (1 + root))
        current, gradient = trial, subproblem.gradient(ahead)
    warnings.warn(
        f"prox.inexact did not reach tol in {max_steps} steps; raise max_steps or tol",
        RuntimeWarning,
        stacklevel=2,
    )
    return subproblem.rounded(current)


class _Subproblem:
    """Φ(u, y) + ‖u − x‖²/2τ, with u held in float64 where the device has it.

    One stiff coordinate makes all steps short, and float32 would round those of the others away.
    The user's functions still get u in the dtype of x.
    """

    def __init__(
        self,
        objective: Objective,
        prox: Prox | None,
        xs: list[Tensor],
        ys: list[Tensor],
        tau: float,
    ) -> None:
        self._objective, self._prox, self._xs, self._ys, self._tau = objective, prox, xs, ys, tau
        self.start = [x if x.is_mps or x.is_complex() else x.double() for x in xs]
        self.rounding = 4 * max(torch.finfo(x.dtype).eps for x in xs)
        self._noise = [torch.zeros_like(x.real) for x in self.start]
        self._random = torch.Generator().manual_seed(0)

    def rounded(self, us: list[Tensor]) -> list[Tensor]:
        return [u.to(x.dtype) for u, x in zip(us, self._xs, strict=True)]

    def gradient(self, us: list[Tensor]) -> list[Tensor]:
        of_objective = _gradient(self._objective, self.rounded(us), self._ys)
        return _add(of_objective, _add(us, self.start, -1), 1 / self._tau)

    def prox(self, us: list[Tensor], step: float) -> list[Tensor]:
        if as_operator(self._prox)._is_built_in:
            return _prox_of_each(self._prox, us, step)
        given = self.rounded(us)
        results = _prox_of_each(self._prox, [each.clone() for each in given], step)
        return [u.where(new == old, new) for u, old, new in zip(us, given, results, strict=True)]

    def is_rounding_error(
        self, us: list[Tensor], gradient: list[Tensor], residual: list[Tensor]
    ) -> bool:
        """Return True if no entry of the residual exceeds what rounding u does to that entry."""
        signs = [torch.rand(u.shape, generator=self._random, device="cpu") - 0.5 for u in us]
        nearby = [u + self.rounding * u * s.sign().to(u) for u, s in zip(us, signs, strict=True)]
        changes = _add(self.gradient(nearby), gradient, -1)
        self._noise = [
            old.maximum(new.abs()) for old, new in zip(self._noise, changes, strict=True)
        ]
        pairs = zip(residual, self._noise, strict=True)
        return all(bool((each.abs() <= 2 * noise).all()) for each, noise in pairs)
