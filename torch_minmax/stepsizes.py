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
from ._tensors import vector_norm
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
    """1/(2L) (Mokhtari et al.): an O(1/N) gap, and a linear rate if bilinear or strongly convex."""
    return _over(lipschitz, 2)


def optimistic_gda(lipschitz: float, *, constrained: bool = False) -> float:
    """1/(2L) for an O(1/N) gap (Mokhtari et al.), or with a prox 1/(8L) (Wei et al.)."""
    return _over(lipschitz, 8 if constrained else 2)


def optimistic_mwu(lipschitz: float = 1.0) -> float:
    """1/(8L) (Wei et al.), where for a matrix game L is the largest absolute entry."""
    return _over(lipschitz, 8)


def clairvoyant_eg(lipschitz: float) -> float:
    """1/(2L) (Cevher et al.): each inner step halves the distance to the proximal point."""
    return _over(lipschitz, 2)


class OGAProxSteps(NamedTuple):
    """`tau` is the `lr` of x and `sigma` that of y; the others are OGAProx's arguments."""

    tau: float
    sigma: float
    theta: float
    strong_concavity: float


def ogaprox(l_yx: float, l_yy: float = 0.0, *, mu: float = 0.0, nu: float = 0.0) -> OGAProxSteps:
    """Steps for the fastest regime of Boţ et al. that the constants allow.

    With ν = 0 the steps are constant (Theorem 9), with ν > 0 adaptive (Theorem 12), and with
    μ, ν > 0 the rate is linear (Theorem 14).

    Args:
        l_yx, l_yy: the Lipschitz constants of ∇_y Φ in x and in y.
        mu: the modulus of strong convexity of Φ in x.
        nu: the modulus of strong convexity of g.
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
    """Estimate L near the current point, by power iteration on differences of the gradient.

    For an objective that the players share, this tends to the Hessian's norm from below, so leave
    a margin. The parameters and their `.grad` are left as they were.

    Args:
        closure: computes the objective and calls `backward`, with no randomness.
        params: all players' tensors, or a module.
        iterations: the calls of the closure after the first.
    """
    checks.function("closure", closure)
    checks.integer("iterations", iterations, at_least=1)
    group = {"params": tensors_of(params, "params"), "maximize": False}
    problem = ClosureField([group], torch.enable_grad()(closure))
    z, gradients = problem.read(), [param.grad for param in problem.params]
    radius = problem.eps ** (1 / 3) * max(vector_norm(z), 1.0)
    noise = torch.randn(
        len(z), generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu"
    )
    direction, estimate = noise.to(z), 0.0
    try:
        here = problem.evaluate(z)
        for _ in range(iterations):
            there = problem.evaluate(z + direction * (radius / vector_norm(direction)))
            if here is None or there is None:
                raise FloatingPointError("the closure is not finite near params; move them inside")
            direction = there - here
            estimate = max(estimate, vector_norm(direction) / radius)
            if not vector_norm(direction):
                break
    finally:
        problem.write(z)
        for param, gradient in zip(problem.params, gradients, strict=True):
            param.grad = gradient
    return estimate
