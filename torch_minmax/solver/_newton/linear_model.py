"""The linear model of F that a Jacobian gives, and what the Newton phase reads from it."""

from torch import Tensor

from ..._tensors import vector_norm
from .._model.problem import Point, Problem
from .._stopping.kkt_error import ErrorScales
from .jacobian import ROUNDING_EPS, Jacobian

# An optimality condition whose terms are all below this share of the largest term has vanished,
VANISHED = 1e-13
# and is measured against this share of the largest term. That needs an equilibrated Jacobian.
FLOOR = 1e-5


class LinearModel:
    """The field's linearisation by a Jacobian."""

    def __init__(self, problem: Problem, jacobian: Jacobian) -> None:
        self._problem, self.jacobian, self.metric = problem, jacobian, jacobian.metric
        self._scale = self.metric.scale.to(problem.wide)

    def change(self, move: Tensor) -> Tensor:
        """Return the change of F that the model predicts for a move."""
        return (self.jacobian.times(move / self._scale) / self._scale).to(move)

    def noise(self, z: Tensor) -> float:
        """Return the size of the rounding error of F, in preconditioned coordinates."""
        terms = self.jacobian.sizes_times((z / self._scale).abs())
        return ROUNDING_EPS * self._problem.eps * vector_norm(terms)

    def scales(self, at: Point) -> ErrorScales:
        """Return the scales of the KKT error at a point, which the Jacobian gives without any call.

        A term counts as the largest only up to its row's constant, which diverging iterates cannot
        inflate.
        """
        z, field = at.z / self._scale, at.field * self._scale
        terms = self.jacobian.sizes_times(z.abs())
        constant = (field - self.jacobian.times(z)).abs_()
        largest = terms.minimum(constant).max()
        floor = FLOOR * largest * (terms + constant <= VANISHED * largest)
        return ErrorScales((terms / self._scale).to(at.z), (floor / self._scale).to(at.z))
