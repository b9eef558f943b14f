"""Projection onto a general polyhedron, through a quadratic-programming solver."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._ambient import Neutral
from .._tensors import in_double_on_cpu
from .._types import Scalar
from ._base import Constant, Operator

_INFEASIBLE = -1  # DAQP's exit flag
# DAQP holds several dense square matrices, whose side is the lesser of A's two dimensions.
MOST_DIMENSIONS = 10_000


class Polyhedron(Operator):
    r"""Projects onto several linear inequalities, for the flattened point.

    $$A z \le b$$

    It runs the active-set solver DAQP on the CPU in float64, and needs the extra `qp`. The result
    is exact to rounding. It suits up to a few thousand constraints. More than 10,000 of both
    variables and constraints are refused.

    Args:
        A: the matrix, with a row for each inequality.
        b: the right-hand sides.

    Examples:
        >>> corner = prox.Polyhedron(torch.eye(2), torch.tensor([1.0, 2.0]))
        >>> corner(torch.tensor([3.0, 3.0]), 1.0)
        tensor([1., 2.])

    References:
        Arnström, Bemporad and Axehill (2022), A Dual Active-Set Solver for Embedded Quadratic
        Programming.
    """

    A = b = checks.FixedOption()

    def __init__(self, A: Tensor, b: Tensor) -> None:
        self._note_detached(A=A, b=b)
        matrix, limits = Constant("A", A).value, Constant("b", b).value
        if matrix.dim() != 2 or limits.shape != matrix.shape[:1]:
            raise ValueError(
                "A must be a matrix and b a vector with an entry for each of its rows, got shapes "
                f"{tuple(matrix.shape)} and {tuple(limits.shape)}"
            )
        if min(matrix.shape) > MOST_DIMENSIONS:
            raise ValueError(
                f"A has shape {tuple(matrix.shape)}, too large for a dense QP solver; use Box for "
                "bounds, and give the other constraints multipliers"
            )
        lengths = torch.linalg.vector_norm(matrix, dim=1)
        rows = lengths > 0
        self._rows = (matrix[rows] / lengths[rows, None]).contiguous()
        self._limits = limits[rows] / lengths[rows]
        if (limits[~rows] < 0).any() or self._project(matrix.new_zeros(matrix.shape[1])) is None:
            raise ValueError("the polyhedron is empty: no z has Az ≤ b; check the signs of A and b")

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        if point.numel() != self._rows.shape[1]:
            raise ValueError(
                f"A has {self._rows.shape[1]} columns and the point {point.numel()} entries; "
                "they must be as many"
            )
        if not point.isfinite().all():
            raise ValueError("Polyhedron got a point that is not finite; lower lr")
        result: Tensor | None = in_double_on_cpu(point).reshape(-1)
        for _ in range(2):  # the second pass removes the rounding error of a long first move
            result = None if result is None else self._project(result)
        if result is None:
            raise RuntimeError("the QP solver found no point with Az ≤ b; loosen b a little")
        if point.requires_grad and torch.is_grad_enabled():
            result = result + self._along_face(result, (point - point.detach()).cpu().double())
        return result.view(point.shape).to(point.dtype, copy=True).to(point.device)

    def _along_face(self, projection: Tensor, move: Tensor) -> Tensor:
        """Project a move onto the active face, which gives autograd the projection's Jacobian."""
        active = self._rows[
            self._limits - self._rows @ projection <= 1e-11 * projection.abs().sum()
        ]
        across: Tensor = torch.linalg.pinv(active) @ (active @ move.flatten())
        return move.flatten() - across

    def _project(self, z: Tensor) -> Tensor | None:
        """Return the projection of z, or None if the set is empty."""
        daqp: Any = checks.extra("daqp", "qp", "prox.Polyhedron")
        slack = self._limits - self._rows @ z
        if not (slack < -1e-13 * z.abs().sum()).any():
            return z
        # The shortest move u with Au ≤ slack, in units that suit the solver's absolute tolerances.
        unit, (basis, rows) = -slack.min().item(), self._row_space
        steps = 100 * sum(rows.shape)
        move, _, flag, _ = daqp.solve(
            torch.eye(rows.shape[1], dtype=z.dtype, device="cpu").numpy(),
            rows.new_zeros(rows.shape[1]).numpy(),
            rows.numpy(),
            (slack / unit).numpy(),
            primal_tol=max(1e-11, 1e-14 * z.abs().max().item() / unit),
            iter_limit=steps,
            cycle_tol=steps,  # Many tiny violations in a row would be taken for a cycle.
        )
        if flag == _INFEASIBLE:
            return None
        if flag < 0:
            raise RuntimeError(f"the QP solver failed with flag {flag}; drop redundant rows of A")
        shift: Tensor = unit * torch.from_numpy(move)
        return z + (shift if basis is None else basis @ shift)

    @cached_property
    def _row_space(self) -> tuple[Tensor | None, Tensor]:
        """An orthonormal basis of the rows, and the rows in it. None stands for the standard basis.

        The shortest move is a combination of the rows, so a few rows make a small problem.
        """
        if len(self._rows) >= self._rows.shape[1]:
            return None, self._rows
        with Neutral():
            basis, triangle = torch.linalg.qr(self._rows.T)
            return basis, triangle.T.contiguous()
