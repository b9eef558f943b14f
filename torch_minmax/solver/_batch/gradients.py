"""Gradients through the solutions, by the implicit function theorem (Amos and Kolter 2017).

A solution is a zero of R(z) = z − prox(z − t·F(z)). So a change of F or of the prox moves it by
−(∂R/∂z)⁻¹ times the change of R, and the backward pass is one batched linear solve.
"""

from typing import Any

import torch
from torch import Tensor

from ..._ambient import Neutral
from ..._interop.autograd import drop_nans_of_rows, graph_position
from .newton import Linearisation
from .problem import BatchProblem

# The rounds of iterative refinement that remove the bias of the regularised solve.
REFINEMENTS = 3


def with_gradients(
    problem: BatchProblem, model: Linearisation, z: Tensor, converged: Tensor, all_converged: bool
) -> Tensor:
    """Return z, connected to all that the objective and the proxes use."""
    with Neutral(grad=True):
        position = graph_position()
        field = problem.field(z, create_graph=True)
        scaled = (field.detach() * model.scale).nan_to_num(0.0, 0.0, 0.0)
        projected = problem.prox(z - model.scale * scaled, model.steps)
        if not all_converged:
            drop_nans_of_rows([field, projected], position, ~converged)
        with torch.no_grad():
            tangent = model.prox_jacobian(z, scaled).dense()
        constants = z, model.matrix, tangent, model.scale, converged, problem.eps
        result: Tensor = _Solution.apply(field, projected, *constants)
    return result


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, field: Tensor, projected: Tensor, z: Tensor, *constants: Any) -> Tensor:
        ctx.save_for_backward(*constants[:-1])
        ctx.eps = constants[-1]
        return z.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "solve_batch has no second derivatives; call backward without create_graph=True"
            )
        jacobian, tangent, scale, converged = ctx.saved_tensors
        with Neutral():
            # In scaled coordinates ∂R/∂z = I − S + S·J, and the backward pass needs its transpose.
            identity = torch.eye(scale.shape[1], dtype=scale.dtype, device=scale.device)
            matrix = (identity - tangent + tangent @ jacobian).mT
            regulariser = max(ctx.eps**0.6, torch.finfo(scale.dtype).eps ** 0.375)
            adjoint = _least_solution(matrix, regulariser * tangent, (gradient * scale)[..., None])
            for_field, for_prox = -scale * (tangent @ adjoint)[..., 0], adjoint[..., 0] / scale
            results = [torch.where(converged[:, None], each, 0.0) for each in (for_field, for_prox)]
        return *results, None, None, None, None, None, None


def _least_solution(matrix: Tensor, regulariser: Tensor, target: Tensor) -> Tensor:
    """Solve matrix·w = target, and leave out the directions in which the matrix is singular.

    Those are the directions in which the solution is not unique. With A = matrix + regulariser,
    A⁻¹·matrix·A⁻¹ is near the inverse wherever there is one, and near zero elsewhere.
    """
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix + regulariser)
    result = torch.zeros_like(target)
    for _ in range(REFINEMENTS):
        rough = torch.linalg.lu_solve(factors, pivots, target - matrix @ result)
        result = result + torch.linalg.lu_solve(factors, pivots, matrix @ rough)
    return result
