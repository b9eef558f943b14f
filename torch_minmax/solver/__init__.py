"""Solves saddle problems and variational inequalities, with no step size to choose."""

import sys

from . import _optimizer
from ._solve import SolveResult, solve

__all__ = ["SolveResult", "solve"]

# Pickles of version 0.1.0 look for AutoExtraGradient under this name.
for _name in "torch_minmax.optim._auto", "torch_minmax.optim._auto.optimizer":
    sys.modules[_name] = _optimizer
