"""What `solve` and `solve_vi` return."""

from dataclasses import dataclass
from typing import Any, Literal

Reason = Literal[
    "converged",
    "max_evaluations",
    "time_limit",
    "stopped",
    "running",
    "diverged",
    "stalled",
    "non_finite",
    "noisy",
    "precision",
]
REASONS: dict[Reason, str] = {
    "converged": "the residual is at most tol",
    "max_evaluations": "max_evaluations ran out; raise it or tol, or go on from the result",
    "time_limit": "time_limit ran out; raise it or tol, or go on from the result",
    "stopped": "the callback or an interrupt ended the run; go on from the result",
    "running": "the run goes on",
    "diverged": (
        "the iterates run away; there may be no solution, so check the signs, and that the "
        "constraints can be met"
    ),
    "stalled": (
        "the iterates have stopped short, or circle; check that the objective is smooth and "
        "convex-concave"
    ),
    "non_finite": "the objective or its gradient is not finite; keep the players in its domain",
    "noisy": (
        "the gradient differs between calls at one point; switch off dropout and sampling, or use "
        "ExtraGradient or OptimisticAdam"
    ),
    "precision": "the residual is down to rounding error; raise tol, or use float64",
}
UNUSED_PLAYER = (
    "{name} got no gradient, so the objective had no say in result.{name}; compute objective(x, y) "
    "from the {name} that it is given, which is a copy of {name}0, without detaching it. If there "
    "is no such player, pass an empty tensor"
)
# A result's entries after the players.
Outcome = tuple[float, int, bool, str, str, float | None]


@dataclass(frozen=True)
class SolveResult:
    """What `solve` returns: the best point that it saw, and whether that is a solution.

    Args:
        x: the minimising player, in the form of `x0`. Arrays and numbers come back as tensors.
        y: the maximising player, in the form of `y0`.
        residual: the relative KKT error: the largest error among the optimality conditions, each
            relative to the terms that make it up. It is at most 1. A callback sees an estimate.
        evaluations: the number of calls of your function.
        converged: whether `residual` is at most `tol`.
        reason: why the run ended: "converged", "max_evaluations", "time_limit", "stopped",
            "diverged", "stalled", "non_finite", "noisy" or "precision". A callback sees "running".
        message: the reason in words, with what to do about it.
        gap: a bound on what all players together could gain by deviating, which in a matrix game is
            the duality gap. It is None unless each player's set is a bounded one of ours, such as a
            simplex, a box or a ball.

    Examples:
        >>> result = solve(lambda x, y: (x - 1) ** 2 - y**2, 0.0, 1.0)
        >>> result.reason, round(result.x.item(), 6)
        ('converged', 1.0)
    """

    x: Any
    y: Any
    residual: float
    evaluations: int
    converged: bool
    reason: str
    message: str
    gap: float | None = None


@dataclass(frozen=True)
class VIResult:
    """What `solve_vi` returns: the best point that it saw, and whether that is a solution.

    Args:
        z: the point, in the form of `z0`. Arrays and numbers come back as tensors.
        residual: the relative KKT error: the largest error among the optimality conditions, each
            relative to the terms that make it up. It is at most 1. A callback sees an estimate.
        evaluations: the number of calls of your function.
        converged: whether `residual` is at most `tol`.
        reason: why the run ended: "converged", "max_evaluations", "time_limit", "stopped",
            "diverged", "stalled", "non_finite", "noisy" or "precision". A callback sees "running".
        message: the reason in words, with what to do about it.
        gap: a bound on what all players together could gain by deviating, which in a matrix game is
            the duality gap. It is None unless each player's set is a bounded one of ours, such as a
            simplex, a box or a ball.

    Examples:
        >>> result = solve_vi(lambda z: z - 2, 0.0, prox.Box(0, 1))
        >>> result.converged, result.z.item(), result.gap
        (True, 1.0, 0.0)
    """

    z: Any
    residual: float
    evaluations: int
    converged: bool
    reason: str
    message: str
    gap: float | None = None
