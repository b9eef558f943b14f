"""Step sizes that the papers prove safe, and an estimate of the constant that they need.

`lipschitz` is the Lipschitz constant L of the whole field F; for xᵀAy it is A's spectral norm.
Larger steps often work and are faster: these are the ones with a proof.
"""

import math
from typing import NamedTuple

import torch

from . import _checks as checks
from ._checks import tensors_of
from ._closure_field import ClosureField
from ._lipschitz import power_iteration
from ._types import Closure, Player

__all__ = [
    "OGAProxSteps",
    "clairvoyant_eg",
    "estimate_lipschitz",
    "extra_gradient",
    "ogaprox",
    "optimistic_gda",
    "optimistic_mwu",
]


def _over(lipschitz: float, divisor: float) -> float:
    return 1 / (divisor * checks.number("lipschitz", lipschitz, above=0))


def extra_gradient(lipschitz: float) -> float:
    r"""Return a safe `lr` for `ExtraGradient`.

    $$\eta = 1 / (2L)$$

    The average's gap then falls as $1/N$, and the iterates converge linearly if the problem is
    bilinear or strongly convex-concave.

    Args:
        lipschitz: the Lipschitz constant $L$ of the gradients of all players together.

    Examples:
        >>> stepsizes.extra_gradient(2.0)
        0.25

    References:
        Mokhtari, Ozdaglar and Pattathil (2020), [Convergence Rate of O(1/k) for Optimistic Gradient
        and Extra-gradient Methods in Smooth Convex-Concave Saddle Point
        Problems](https://arxiv.org/abs/1906.01115).
    """
    return _over(lipschitz, 2)


def optimistic_gda(lipschitz: float, *, constrained: bool = False) -> float:
    r"""Return a safe `lr` for `OptimisticGDA`.

    $$\eta = 1 / (2L), \quad \text{or with a prox} \quad \eta = 1 / (8L)$$

    Args:
        lipschitz: the Lipschitz constant $L$ of the gradients of all players together.
        constrained: whether any group has a prox.

    Examples:
        >>> stepsizes.optimistic_gda(2.0, constrained=True)
        0.0625

    References:
        Mokhtari, Ozdaglar and Pattathil (2020), [Convergence Rate of O(1/k) for Optimistic Gradient
        and Extra-gradient Methods in Smooth Convex-Concave Saddle Point
        Problems](https://arxiv.org/abs/1906.01115).

        Wei et al. (2021), [Linear Last-iterate Convergence in Constrained Saddle-point
        Optimization](https://arxiv.org/abs/2006.09517).
    """
    return _over(lipschitz, 8 if constrained else 2)


def optimistic_mwu(lipschitz: float = 1.0) -> float:
    r"""Return a safe `lr` for `OptimisticMWU`.

    $$\eta = 1 / (8L)$$

    Args:
        lipschitz: $L$, which for a matrix game is the largest absolute payoff.

    Examples:
        >>> stepsizes.optimistic_mwu(2.0)
        0.0625

    References:
        Wei et al. (2021), [Linear Last-iterate Convergence in Constrained Saddle-point
        Optimization](https://arxiv.org/abs/2006.09517).
    """
    return _over(lipschitz, 8)


def clairvoyant_eg(lipschitz: float) -> float:
    r"""Return a safe `lr` for `ClairvoyantEG` without `history`.

    $$\eta = 1 / (2L)$$

    Each inner step then halves the distance to the proximal point.

    Args:
        lipschitz: the Lipschitz constant $L$ of the gradients of all players together.

    Examples:
        >>> stepsizes.clairvoyant_eg(2.0)
        0.25

    References:
        Cevher et al. (2023), [Min-Max Optimization Made Simple](https://arxiv.org/abs/2301.03931).
    """
    return _over(lipschitz, 2)


class OGAProxSteps(NamedTuple):
    """The settings that `stepsizes.ogaprox` returns.

    Attributes:
        tau: the `lr` for the groups of x.
        sigma: the `lr` for the groups of y.
        theta: the argument `theta` of `OGAProx`.
        strong_concavity: the argument `strong_concavity` of `OGAProx`.

    Examples:
        >>> stepsizes.ogaprox(2.0).sigma
        0.5
    """

    tau: float
    sigma: float
    theta: float
    strong_concavity: float


def ogaprox(l_yx: float, l_yy: float = 0.0, *, mu: float = 0.0, nu: float = 0.0) -> OGAProxSteps:
    r"""Return safe settings of `OGAProx`, for the fastest regime that the constants allow.

    With $\nu = 0$ the steps are constant (the paper's Theorem 9), and with $\nu > 0$ adaptive
    (Theorem 12). Both keep

    $$\sigma (\tau L_{yx}^2 + 2 L_{yy}) < 1$$

    With $\mu > 0$ too, the convergence is linear (Theorem 14).

    Args:
        l_yx: the Lipschitz constant of $\nabla_y \Phi$ in x.
        l_yy: the Lipschitz constant of $\nabla_y \Phi$ in y.
        mu: the modulus $\mu$ of strong convexity of $\Phi$ in x.
        nu: the modulus $\nu$ of strong convexity of $g$.

    Examples:
        >>> stepsizes.ogaprox(1.0)
        OGAProxSteps(tau=0.99, sigma=1.0, theta=1.0, strong_concavity=0.0)

    References:
        Boţ, Csetnek and Sedlmayer (2023), [An Accelerated Minimax Algorithm for Convex-Concave
        Saddle Point Problems with Nonsmooth Coupling Function](https://arxiv.org/abs/2104.06206).
    """
    l_yx = checks.number("l_yx", l_yx, above=0)
    l_yy = checks.number("l_yy", l_yy, at_least=0)
    mu, nu = checks.number("mu", mu, at_least=0), checks.number("nu", nu, at_least=0)
    if mu and nu:
        # The paper's free α is best where its two lower bounds on θ/(1 − θ) meet.
        odds = 1.01 * (l_yy + math.sqrt(l_yy**2 + l_yx**2 * nu / mu)) / nu
        return OGAProxSteps(1 / (mu * odds), 1 / (nu * odds), odds / (1 + odds), 0.0)
    sigma = 1 / (4 * l_yy or l_yx)
    if nu:
        sigma = min(sigma, (9 + 3 * math.sqrt(13)) / (2 * nu))
    return OGAProxSteps(0.99 * (1 / sigma - 2 * l_yy) / l_yx**2, sigma, 1.0, nu)


@torch.no_grad()
def estimate_lipschitz(closure: Closure, params: Player, *, iterations: int = 30) -> float:
    r"""Estimate the gradient's Lipschitz constant near the current point, by power iteration.

    $$L \approx \max_v \|F(z + v) - F(z)\| / \|v\|$$

    For an objective that the players share, the estimate approaches the Hessian's norm from below,
    so leave a margin. The length of $v$ is fitted to the objective, so the data need not be
    standardised. The parameters and their `.grad` are left as they were.

    Args:
        closure: computes the objective without randomness, and calls `backward`.
        params: the tensors or the modules of all players.
        iterations: the number of power iterations, at one call of the closure each. Fitting the
            length of $v$ takes a few calls more.

    Examples:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> round(stepsizes.estimate_lipschitz(lambda: (3 * x * y).sum().backward(), [x, y]), 2)
        3.0
    """
    checks.function("closure", closure)
    checks.integer("iterations", iterations, at_least=1)
    group = {"params": tensors_of(params, "params"), "maximize": False}
    problem = ClosureField([group], torch.enable_grad()(closure))
    z, gradients = problem.read(), [param.grad for param in problem.params]
    try:
        return power_iteration(problem, z, iterations)
    finally:
        problem.write(z)
        for param, gradient in zip(problem.params, gradients, strict=True):
            param.grad = gradient
