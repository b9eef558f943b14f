"""ExtraGradient and OptimisticGDA at their best step size.

The whole grid of step sizes runs as one NumPy batch until its first member reaches the tolerance.
tests/test_scripts.py checks that these are the package's iterates.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .problems import Problem

# Multiples of 1/L, for the local L at the start. They reach past the largest stable step.
GRID = 2.0 ** np.arange(-4, 5.5, 0.5)
CHECKS_PER_DOUBLING = 50
LONG_RACE = 2_000_000  # calls times variables


class Tuned(NamedTuple):
    calls: int
    lr: float
    converged: bool


class Flat:
    """A problem on joined vectors z = (x, y)."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._split = problem, len(problem.x0)
        self.start = np.r_[problem.x0, problem.y0]
        self._step = 1 / np.linalg.norm(self.field(self.start))
        self._unit = 1.0
        self._unit = self.residual(self.start, self.field(self.start))

    def field(self, z: ndarray) -> ndarray:
        return np.concatenate(self._problem.field(z[..., : self._split], z[..., self._split :]), -1)

    def project(self, z: ndarray) -> ndarray:
        x = self._problem.x_set.project(z[..., : self._split])
        return np.concatenate([x, self._problem.y_set.project(z[..., self._split :])], -1)

    def residual(self, z: ndarray, field: ndarray) -> ndarray:
        """The criterion for every method: by default the natural residual, over the start's."""
        if self._problem.error is not None:
            return self._problem.error(z, field)
        return np.linalg.norm(z - self.project(z - self._step * field), axis=-1) / self._unit

    def lipschitz(self) -> float:
        direction = np.random.default_rng(0).normal(size=len(self.start))
        signs = np.where(np.arange(len(direction)) < self._split, 1, -1)
        for _ in range(50):
            moved = self.start + 1e-6 * direction / np.linalg.norm(direction)
            direction = signs * (self.field(moved) - self.field(self.start))
        return float(np.linalg.norm(direction) / 1e-6)


def extra_gradient(flat: Flat, z: ndarray, center: ndarray, field: ndarray, lr: ndarray) -> tuple:
    return flat.project(z - lr * flat.field(flat.project(z - lr * field))), center


def optimistic(flat: Flat, z: ndarray, center: ndarray, field: ndarray, lr: ndarray) -> tuple:
    center = flat.project(center - lr * field)
    return flat.project(center - lr * field), center


METHODS = {"ExtraGradient": (extra_gradient, 2), "OptimisticGDA": (optimistic, 1)}


def race(
    method: str, flat: Flat, rates: ndarray
) -> Iterator[tuple[int, ndarray, ndarray, ndarray]]:
    """Yields the calls so far, and the rates still in the race with their iterates and residuals.

    A rate drops out when it blows up. To save time in a long race it also does when it is hopeless:
    its best residual is over 3 times the leader's and its progress in logarithms under half the
    leader's, or it is under a quarter of the leader's rate.
    """
    update, cost = METHODS[method]
    lr = rates[:, None]
    z = center = np.tile(flat.start, (len(rates), 1))
    calls, due, best = 1, 0.0, np.ones(len(rates))
    if method == "OptimisticGDA":
        z, calls = flat.project(z - lr * flat.field(z)), 2
    while True:
        field = flat.field(z)
        if calls >= due:
            due = calls * (1 + 1 / CHECKS_PER_DOUBLING)
            residuals = np.nan_to_num(flat.residual(z, field), nan=np.inf)
            residuals[np.abs(z).max(-1) > 1e12] = np.inf
            yield calls, lr[:, 0], z, residuals
            best = np.minimum(best, residuals)
            keep = residuals < 1e6
            if calls * z.shape[1] > LONG_RACE:
                keep &= (best <= 3 * best.min()) | (best**2 <= best.min())
                keep &= lr[:, 0] >= lr[best.argmin(), 0] / 4
            keep[best.argmin()] = True
            z, center, field, lr, best = (part[keep] for part in (z, center, field, lr, best))
        z, center = update(flat, z, center, field, lr)
        calls += cost


def tune(method: str, problem: Problem, tol: float, cap: int) -> tuple[Tuned, list]:
    """The winner, and the race's best residual against calls."""
    flat, curve = Flat(problem), []
    with np.errstate(all="ignore"):
        for calls, rates, _, residuals in race(method, flat, GRID / flat.lipschitz()):
            curve.append((calls, float(residuals.min())))
            if residuals.min() <= tol or calls >= cap:
                won = bool(residuals.min() <= tol)
                return Tuned(min(calls, cap), float(rates[residuals.argmin()]), won), curve
    raise AssertionError("a race has no end")
