"""What `solve` and `solve_vi` return."""

from dataclasses import dataclass
from typing import Any

REASONS = {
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
# A result's entries after the players.
Outcome = tuple[float, int, bool, str, str, float | None]


class Stop(Exception):
    """Ends a solve from anywhere inside it, with one of the keys of REASONS."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


@dataclass(frozen=True)
class SolveResult:
    """The best point that `solve` saw.

    Attributes:
        x, y: the players, of the same kind as `x0` and `y0`; tensors for arrays and numbers.
        residual: the largest error among the optimality conditions, each relative to the terms that
            make it up. It is at most 1, and does not depend on the start or on units.
        evaluations: all calls of the objective.
        converged: whether `residual` is at most `tol`.
        reason: "converged", "max_evaluations", "time_limit", "stopped", "diverged", "stalled",
            "non_finite", "noisy" or "precision"; in a callback, "running".
        message: the reason in words, with what to do about it.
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
    """`SolveResult` for `solve_vi`, with `z` in place of `x` and `y`."""

    z: Any
    residual: float
    evaluations: int
    converged: bool
    reason: str
    message: str
    gap: float | None = None
