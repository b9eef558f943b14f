"""What the Newton phase needs of the Jacobian of F, however that is stored."""

from typing import NamedTuple, Protocol

from torch import Tensor

from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Problem

# Dense algebra is counted in calls of a cheap objective, which takes about 0.2 ms. These are the
# costs of each entry of a product, and of each operation of a factorisation.
QUADRATIC_COST = 2e-6
CUBIC_COST = 2.4e-7
# A subproblem is solved once its error is this share of μ·‖u‖ (Solodov and Svaiter 1999).
ERROR_SHARE = 0.3
# An error of fewer than this many eps of the terms is rounding error.
ROUNDING_EPS = 10


class Cost(NamedTuple):
    """The calls that build a Jacobian, and the algebra of a whole phase, counted in calls too."""

    calls: int
    algebra: float


class Trial(NamedTuple):
    """A candidate for a subproblem: u + n, its point z, its move u, and the error with its norm."""

    v: Tensor
    z: Tensor
    move: Tensor
    error: Tensor
    size: float


class Unsuitable(Exception):
    """The problem lacks the structure that a kind of Jacobian needs, or that would not fit."""


class Jacobian(Protocol):
    """The Jacobian J at one point, in the coordinates of a `metric` that equilibrates it."""

    metric: DiagonalPreconditioner

    @staticmethod
    def cost(problem: Problem) -> Cost | None:
        """Return the cost of a phase, or None if this kind does not suit the problem."""

    def __init__(self, problem: Problem, at: Point, metric: DiagonalPreconditioner) -> None:
        """Measure J by differences, whose lengths come from `metric`, or raise `Unsuitable`."""

    def times(self, v: Tensor, plus: Tensor | None = None) -> Tensor:
        """Return J·v, or plus + J·v."""

    def sizes_times(self, v: Tensor) -> Tensor:
        """Return |J|·v, with the absolute value taken entry by entry."""

    def solve(self, at: Point, weight: float, guess: Tensor | None) -> tuple[Trial, bool]:
        """Seek the move u and the subgradient n with F + (J + μ)·u + n = 0, for μ = `weight`.

        `guess` is a guess of u + n. Returns the best trial, and whether that solves the equation.
        """
