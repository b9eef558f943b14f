"""The state of the first-order method, and the keys under which it is saved."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from ..._tensors import vector_norm
from .._model.metric import DiagonalPreconditioner
from .._model.problem import Point

# The first step's length, as a share of max(‖z‖, 1). Backtracking corrects a bad guess.
FIRST_MOVE = 0.1


@dataclass
class Epoch:
    """The steps since the last restart."""

    start: Point
    # The average of its midpoints, or its Halpern iterate. The field is the same mixture of fields,
    # which is exact if F is affine.
    average: Point
    length: int = 0
    total_weight: float = 0.0  # of the points in the average
    first_residual: float = 0.0  # the norms of the residual at its start, and most recently
    last_residual: float = math.inf


@dataclass
class AndersonState:
    """One run of Anderson acceleration."""

    best: Point
    probe: Tensor  # the latest point in preconditioned coordinates, and its residual
    residual: Tensor
    moves: Tensor  # the secant pairs Δz and Δr, and how many were added
    changes: Tensor
    pairs: int = 0
    active: bool = False
    length: int = 0
    best_residual: float = 0.0
    milestone: float = 0.0  # the residual at the last progress, and the steps since then
    idle: int = 0


@dataclass
class AcceleratedEpoch:
    """An epoch of `accelerated.py`. All slopes are in preconditioned coordinates."""

    x: slice  # the places of the strongly convex player, and of the other one
    y: slice
    earlier_metric: DiagonalPreconditioner  # which comes back when the epoch ends
    squares: Tensor  # of the preconditioner's scale
    modulus: float  # the least ⟨ΔF₁, Δx⟩ / ‖Δx‖² so far, and what x's prox adds to it
    prox_modulus: float
    curvature: float  # bounds on that same quotient, and on ‖ΔF₂‖² / ‖Δx‖²
    coupling: float
    last_field: Tensor  # F₂ at the previous x
    checked: Point  # the iterate at the last check
    checked_residuals: tuple[float, float]  # the residual's norms at the last two checks
    ratio: float = 1.0  # σ/τ
    last_sigma: float = 0.0


@dataclass
class Acceleration:
    """The tries of the accelerated method. They belong to `solve` alone, and are never stored."""

    epoch: AcceleratedEpoch | None = None
    tried_at: int = 0  # the calls at the last try, or at the end of its epoch
    trust: float = 1.0  # the share of the measured modulus with which the next try begins


@dataclass
class Counters:
    calls: int = 0
    wasted: int = 0  # the work of Anderson runs that failed, in calls
    scaled_at: int = 0  # the calls at the last update of the preconditioner
    iterations: int = 0
    # These three count from the last time that the preconditioner was rebuilt.
    epochs: int = 0
    restarts: int = 0  # those that moved the iterate to another point
    first_residual: float = 0.0


@dataclass
class SolverState:
    point: Point
    metric: DiagonalPreconditioner
    epoch: Epoch
    anderson: AndersonState
    counters: Counters
    bilinear: bool = False
    acceleration: Acceleration | None = None

    @classmethod
    def begin(cls, point: Point, history: int) -> "SolverState":
        z, field = point
        step = FIRST_MOVE * max(vector_norm(z), 1.0) / (vector_norm(field) or 1.0)
        metric = DiagonalPreconditioner(
            torch.ones_like(z), min(step, torch.finfo(z.dtype).max ** 0.5)
        )
        anderson = AndersonState(
            point, z, field, z.new_zeros(history, len(z)), z.new_zeros(history, len(z))
        )
        return cls(point, metric, Epoch(point, point), anderson, Counters())

    def reported_point(self) -> Point:
        """Return the point that the user sees: the iterate, or the best of an Anderson run."""
        return self.anderson.best if self.anderson.active else self.point

    def stored(self) -> dict[str, Any]:
        result = {key: attrgetter(path)(self) for key, path in _STORED.items()}
        for key, path in _STORED_POINTS.items():
            result[key], result[f"{key}_field"] = attrgetter(path)(self)
        return result

    @classmethod
    def restored(cls, entries: Mapping[str, Any]) -> "SolverState":
        """Rebuild the state from saved entries. Those that an older format lacks start afresh."""
        points = {key: Point(entries[key], entries[f"{key}_field"]) for key in _STORED_POINTS}
        state = cls.begin(points["z"], 0)
        for key, value in {**entries, **points}.items():
            if path := _STORED.get(key) or _STORED_POINTS.get(key):
                part, _, name = path.rpartition(".")
                setattr(getattr(state, part) if part else state, name, value)
        return state


# The keys in a `state_dict`, which cannot change.
_STORED_POINTS = {
    "z": "point",
    "start": "epoch.start",
    "average": "epoch.average",
    "best": "anderson.best",
}
_STORED = {
    "root": "metric.scale",
    "step": "metric.step",
    "probe": "anderson.probe",
    "moves": "anderson.moves",
    "changes": "anderson.changes",
    "milestone": "anderson.milestone",
    "burst_length": "anderson.length",
    "burst_idle": "anderson.idle",
    "calls": "counters.calls",
    "wasted": "counters.wasted",
    "reviewed_at": "counters.scaled_at",
    "iterations": "counters.iterations",
    "epochs": "counters.epochs",
    "jumps": "counters.restarts",
    "bilinear": "bilinear",
    "epoch_length": "epoch.length",
    "mass": "epoch.total_weight",
    "start_residual": "epoch.first_residual",
    "last_residual": "epoch.last_residual",
    "probe_residual": "anderson.residual",
    "secant_count": "anderson.pairs",
    "bursting": "anderson.active",
    "best_residual": "anderson.best_residual",
    "first_residual": "counters.first_residual",
}
# The keys that every release has stored. A key that is added later must not join them, or older
# checkpoints would be refused: `SolverState.restored` lets a missing one start afresh.
REQUIRED_KEYS = (
    "z",
    "z_field",
    "start",
    "start_field",
    "average",
    "average_field",
    "best",
    "best_field",
    "step",
    "probe",
    "moves",
    "changes",
    "milestone",
    "burst_length",
    "burst_idle",
    "wasted",
    "iterations",
    "epochs",
    "jumps",
    "epoch_length",
    "mass",
    "start_residual",
    "last_residual",
    "probe_residual",
    "secant_count",
    "bursting",
    "best_residual",
    "first_residual",
)
