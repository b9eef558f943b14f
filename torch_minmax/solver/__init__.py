"""Solves saddle problems and variational inequalities, with no step size to choose."""

import sys

from . import _optimizer
from ._batch.solve import BatchResult, solve_batch
from ._result import SolveResult, VIResult
from ._solve import solve, solve_vi

__all__ = ["BatchResult", "SolveResult", "VIResult", "solve", "solve_batch", "solve_vi"]

# Pickles of the first release look for AutoExtraGradient under these names.
for _name in "torch_minmax.optim._auto", "torch_minmax.optim._auto.optimizer":
    sys.modules[_name] = _optimizer
