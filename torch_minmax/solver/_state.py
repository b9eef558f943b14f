"""All that the search remembers, and its stored form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from .._tensors import length
from ._metric import Metric
from ._problem import Point

FIRST_MOVE = 0.1  # as a share of ‖z‖ or of 1; backtracking mends a bad guess in a few calls


@dataclass
class Epoch:
    start: Point
    # The average of its midpoints, or its Halpern iterate. The field is the same mixture of fields,
    # which is exact if F is affine.
    average: Point
    length: int = 0
    mass: float = 0.0
    first_size: float = 0.0  # of the residual
    last_size: float = math.inf


@dataclass
class Burst:
    best: Point
    probe: Tensor  # the latest point in the metric's units, and its residual
    residual: Tensor
    moves: Tensor  # the secant pairs, and how many were added
    changes: Tensor
    pairs: int = 0
    active: bool = False
    length: int = 0
    best_size: float = 0.0
    milestone: float = 0.0  # the size at which it last made real progress, and the probes since
    idle: int = 0


@dataclass
class Tally:
    calls: int = 0
    wasted: int = 0  # on bursts that failed
    reviewed_at: int = 0
    iterations: int = 0
    # Since the metric was last made anew.
    epochs: int = 0
    jumps: int = 0
    first_size: float = 0.0


@dataclass
class Search:
    point: Point
    metric: Metric
    epoch: Epoch
    burst: Burst
    tally: Tally
    bilinear: bool = False

    @classmethod
    def begin(cls, point: Point, history: int) -> "Search":
        z, field = point
        step = FIRST_MOVE * max(length(z), 1.0) / (length(field) or 1.0)
        metric = Metric(torch.ones_like(z), min(step, torch.finfo(z.dtype).max ** 0.5))
        burst = Burst(point, z, field, z.new_zeros(history, len(z)), z.new_zeros(history, len(z)))
        return cls(point, metric, Epoch(point, point), burst, Tally())

    def shown(self) -> Point:
        """The point to show the user."""
        return self.burst.best if self.burst.active else self.point

    def stored(self) -> dict[str, Any]:
        result = {key: attrgetter(path)(self) for key, path in _STORED.items()}
        for key, path in _STORED_POINTS.items():
            result[key], result[f"{key}_field"] = attrgetter(path)(self)
        return result

    @classmethod
    def restored(cls, entries: Mapping[str, Any]) -> "Search":
        """Entries that an older state lacks begin afresh."""
        points = {key: Point(entries[key], entries[f"{key}_field"]) for key in _STORED_POINTS}
        search = cls.begin(points["z"], 0)
        for key, value in {**entries, **points}.items():
            if path := _STORED.get(key) or _STORED_POINTS.get(key):
                part, _, name = path.rpartition(".")
                setattr(getattr(search, part) if part else search, name, value)
        return search


# The keys in a `state_dict`, which cannot change.
_STORED_POINTS = {
    "z": "point",
    "start": "epoch.start",
    "average": "epoch.average",
    "best": "burst.best",
}
_STORED = {
    **{key: f"metric.{key}" for key in ("root", "step")},
    **{key: f"burst.{key}" for key in ("probe", "moves", "changes", "milestone")},
    **{f"burst_{key}": f"burst.{key}" for key in ("length", "idle")},
    **{
        key: f"tally.{key}"
        for key in ("calls", "wasted", "reviewed_at", "iterations", "epochs", "jumps")
    },
    "bilinear": "bilinear",
    "epoch_length": "epoch.length",
    "mass": "epoch.mass",
    "start_residual": "epoch.first_size",
    "last_residual": "epoch.last_size",
    "probe_residual": "burst.residual",
    "secant_count": "burst.pairs",
    "bursting": "burst.active",
    "best_residual": "burst.best_size",
    "first_residual": "tally.first_size",
}
ALWAYS_STORED = [
    *(key + suffix for key in _STORED_POINTS for suffix in ("", "_field")),
    *(key for key in _STORED if key not in ("root", "calls", "reviewed_at", "bilinear")),
]
