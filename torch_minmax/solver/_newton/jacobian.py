"""What the Newton phase needs of the Jacobian of F, however that is stored."""

from typing import NamedTuple, Protocol

from torch import Tensor

from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point, Problem
from .._model.prox_jacobian import ProxJacobian

# Dense algebra is counted in calls of a cheap objective, which takes about 0.2 ms. These are the
# costs of each entry of a product, and of each operation of a factorisation.
QUADRATIC_COST = 2e-6
CUBIC_COST = 2.4e-7


class Cost(NamedTuple):
    """The calls that build a Jacobian, and the algebra of a whole phase, counted in calls too."""

    calls: int
    algebra: float


class Jacobian(Protocol):
    """The Jacobian J at one point, in the coordinates of a `metric` that equilibrates it."""

    metric: DiagonalPreconditioner

    @staticmethod
    def cost(problem: Problem) -> Cost | None:
        """Return the cost of a phase, or None if this kind does not suit the problem."""

    def __init__(self, problem: Problem, at: Point, metric: DiagonalPreconditioner) -> None:
        """Measure J by finite differences, whose lengths come from the given metric."""

    def times(self, v: Tensor, plus: Tensor | None = None) -> Tensor:
        """Return J·v, or plus + J·v."""

    def sizes_times(self, v: Tensor) -> Tensor:
        """Return |J|·v, with the absolute value taken entry by entry."""

    def solve(self, prox_jacobian: ProxJacobian, weight: float, error: Tensor) -> Tensor:
        """Return the d with ((J + μ)·S + I − S)·d = error, for μ = `weight` and the prox's S."""
