"""What `solve` and `solve_vi` return."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class SolveResult:
    """The best point that `solve` saw.

    Attributes:
        x, y: the players, of the same kind as `x0` and `y0`; tensors for arrays and numbers.
        residual: the largest error among the optimality conditions, each relative to the terms that
            make it up. It is at most 1, and does not depend on the start or on units.
        evaluations: all calls of the objective.
        converged: whether `residual` is at most `tol`.
        reason: "converged", "max_evaluations", "diverged", "stalled", "non_finite", "noisy" or
            "precision".
        message: the reason in words, with what to do about it.
    """

    x: Any
    y: Any
    residual: float
    evaluations: int
    converged: bool
    reason: str
    message: str


@dataclass(frozen=True)
class VIResult:
    """`SolveResult` for `solve_vi`, with `z` in place of `x` and `y`."""

    z: Any
    residual: float
    evaluations: int
    converged: bool
    reason: str
    message: str
