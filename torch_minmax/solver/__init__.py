"""Solves saddle problems and variational inequalities, with no step size to choose."""

from ._batch.solve import BatchResult, solve_batch
from ._result import SolveResult, VIResult
from ._solve import solve, solve_vi

__all__ = ["BatchResult", "SolveResult", "VIResult", "solve", "solve_batch", "solve_vi"]
