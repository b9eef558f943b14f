"""Gradients through the solutions, by the implicit function theorem (Amos and Kolter 2017).

A solution is a zero of R(z) = z − prox(z − t·F(z)). So a change of F or of the prox moves it by
−(∂R/∂z)⁻¹ times the change of R, and the backward pass is one batched linear solve.
"""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..._ambient import Neutral, full_precision
from ..._interop.autograd import drop_nans_of_rows, graph_position, uses_other_leaves
from ..._interop.callers import warn_caller
from .checks import check_second_derivatives
from .newton import Solutions
from .problem import BatchProblem, times
from .sensitivity import Sensitivity


def with_gradients(problem: BatchProblem, solutions: Solutions, all_converged: bool) -> Tensor:
    """Return z, connected to all that the objective and the proxes use."""
    z, converged, model = solutions.z, solutions.converged, solutions.model
    # Autograd numbers its nodes for each thread, and would build those of a GPU on another.
    with Neutral(grad=True), torch.autograd.set_multithreading_enabled(False):
        position, leaf = graph_position(), z.clone().requires_grad_()
        values = problem.values(leaf)
        field = problem.field_of(values, leaf, create_graph=True)
        projected = problem.given_prox(*solutions.prox_arguments)
        if not (projected.requires_grad or uses_other_leaves(values, leaf)):
            return z
        check_second_derivatives(model, values, leaf, converged)
        if not all_converged:
            drop_nans_of_rows([field, projected], position, ~converged)
        saved = z, model.matrix, model.scale, converged, *solutions.sensitivity
        result: Tensor = _Solution.apply(field, projected, problem.eps, *saved)
    return result


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, field: Tensor, projected: Tensor, eps: float, *saved: Tensor) -> Tensor:
        ctx.save_for_backward(*saved)
        ctx.eps = eps
        return saved[0].clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "solve_batch has no second derivatives; call backward without create_graph=True"
            )
        z, jacobian, scale, converged, *factors = ctx.saved_tensors
        sensitivity = Sensitivity(*factors)
        tangent, steps = sensitivity.tangent, sensitivity.steps
        with Neutral(), full_precision(z.device):
            # A probability that stays at zero passes nothing back, although its logarithm, even
            # where the loss does not use it, gives the gradient 0/0.
            stays_at_zero = (z == 0) & (tangent.diagonal(dim1=1, dim2=2) == 0)
            gradient = gradient.masked_fill(stays_at_zero & ~gradient.isfinite(), 0) * scale
            adjoint, is_inaccurate = sensitivity.adjoint(gradient, ctx.eps)
            for_field = -scale * adjoint
            for_prox = (gradient - times(jacobian.mT, adjoint) + adjoint / steps) / scale
            results = [torch.where(converged[:, None], each, 0.0) for each in (for_field, for_prox)]
        _warn_of(is_inaccurate)
        return *results, *[None] * (len(ctx.needs_input_grad) - 2)


def _warn_of(is_inaccurate: Tensor) -> None:
    problems = []
    with suppress(RuntimeError):  # Under `vmap` there are no values to read.
        problems = is_inaccurate.nonzero()[:, 0].tolist()
    if problems:
        warn_caller(
            f"the gradients of {len(problems)} of {len(is_inaccurate)} problems, such as "
            f"{problems[:5]}, are inaccurate: their solutions are not unique, or too "
            "ill-conditioned for the dtype; add a small strongly convex term, such as "
            "prox.Entropy or prox.SquaredL2, or use float64"
        )
