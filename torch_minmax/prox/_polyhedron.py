"""Projection onto a general polyhedron, through a quadratic-programming solver."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import in_double_on_cpu
from .._types import Scalar
from ._base import Constant, Operator

_INFEASIBLE = -1  # DAQP's exit flag


class Polyhedron(Operator):
    r"""Projects onto several linear inequalities, for the flattened point.

    $$A z \le b$$

    It runs the active-set solver DAQP on the CPU in float64, and needs the extra `qp`. The result
    is exact to rounding. It suits up to a few thousand variables and constraints.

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
        matrix, limits = Constant("A", A).value, Constant("b", b).value
        if matrix.dim() != 2 or limits.shape != matrix.shape[:1]:
            raise ValueError(
                "A must be a matrix and b a vector with an entry for each of its rows, got shapes "
                f"{tuple(matrix.shape)} and {tuple(limits.shape)}"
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
        unit = max(-slack.min().item(), 1e-3 * z.abs().max().item())
        move, _, flag, _ = daqp.solve(
            torch.eye(len(z), dtype=z.dtype, device="cpu").numpy(),
            torch.zeros_like(z).numpy(),
            self._rows.numpy(),
            (slack / unit).numpy(),
            primal_tol=1e-11,
            iter_limit=100 * (len(z) + len(slack)),
        )
        if flag == _INFEASIBLE:
            return None
        if flag < 0:
            raise RuntimeError(f"the QP solver failed with flag {flag}; drop redundant rows of A")
        return z + unit * torch.from_numpy(move)
