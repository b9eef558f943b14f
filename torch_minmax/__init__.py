"""PyTorch optimizers for min-max problems and GANs."""

from . import _compat, metrics, prox, stepsizes  # noqa: F401
from .averaging import IterateAverage
from .gradients import backward
from .lookahead import Lookahead
from .monitor import ConvergenceMonitor
from .multipliers import Multipliers
from .optim._clairvoyant import ClairvoyantAdam, ClairvoyantEG
from .optim._extragradient import ExtraAdam, ExtraGradient
from .optim._ogaprox import OGAProx
from .optim._optimistic import OptimisticAdam, OptimisticGDA, OptimisticMWU
from .optim._proximal_point import ProximalPoint
from .optim._sharpness import SharpnessAwareAdam, SharpnessAwareSGD
from .replay import repeatable
from .solver import BatchResult, SolveResult, VIResult, solve, solve_batch, solve_vi
from .solver._optimizer import AutoExtraGradient

__version__ = "0.6.0"

__all__ = [
    "AutoExtraGradient",
    "BatchResult",
    "ClairvoyantAdam",
    "ClairvoyantEG",
    "ConvergenceMonitor",
    "ExtraAdam",
    "ExtraGradient",
    "IterateAverage",
    "Lookahead",
    "Multipliers",
    "OGAProx",
    "OptimisticAdam",
    "OptimisticGDA",
    "OptimisticMWU",
    "ProximalPoint",
    "SharpnessAwareAdam",
    "SharpnessAwareSGD",
    "SolveResult",
    "VIResult",
    "backward",
    "metrics",
    "prox",
    "repeatable",
    "solve",
    "solve_batch",
    "solve_vi",
    "stepsizes",
]
