"""The Newton phase: when it is worth its cost, and its proximal point steps on a linear model."""

import math
from collections.abc import Iterator

from .._tensors import length
from ._accuracy import Scales
from ._jacobian import even_metric, jacobian
from ._metric import Metric
from ._model import Model, Trial
from ._problem import Point, Problem

LARGEST = 3000  # variables; a matrix then has 72 MB, and a factorisation takes about a second
# The phase's cost, in calls: one for each variable, one for each step, and the dense algebra, taken
# as 50 factorisations of half the variables beside calls of 0.2 ms.
STEPS, ALGEBRA = 30, 1.5e-6
FAST = 1e-2  # a search that cuts its residual to this share for that cost needs no help
# The proximal weight μ starts at 1, the size of the scaled Jacobian, and changes by these factors.
EASIER, HARDER, LEAST_WEIGHT = 5.0, 4.0, 1e-14
# A step stands if it cuts the residual to FALL, or if the model's miss would change it under MISS.
FALL, MISS = 0.9, 0.5
PATIENCE, PATIENCE_AT_A_WALL, PATIENCE_IN_NOISE = 60, 15, 8  # steps without such a fall
REBUILD_SHARE = 1 / 4  # of a Jacobian's calls must be spent on steps before the next is bought


class Schedule:
    """Counts calls, not seconds, so that a solve can be repeated and all ranks decide alike."""

    def __init__(self, size: int, budget: int) -> None:
        self._latest = budget - size - STEPS if size <= LARGEST else -1
        self._cost = max(min(size + STEPS + ALGEBRA * size**3, self._latest / 4), STEPS)
        self._due, self._earliest, self._fall, self._tried = self._cost, 2 * self._cost, 1.0, False

    def is_due(self, calls: int, fall: float, stuck: bool) -> bool:
        """`fall` is the search's residual over its first. One that is `stuck` gets a first try."""
        if calls > self._latest or (calls < self._due and (self._tried or not stuck)):
            return False
        slow = calls >= self._earliest and fall > FAST * self._fall
        self._due, self._fall = calls + self._cost, fall
        return slow or (stuck and not self._tried)

    def ended(self, calls: int) -> None:
        self._tried, self._earliest = True, 2 * calls


def steps(problem: Problem, at: Point, metric: Metric) -> Iterator[tuple[Point, Metric, Scales]]:
    """Yields each new point, until they stop getting better."""
    weight, idle, model = 1.0, 0.0, None  # `idle` is the share of the patience that is spent
    while idle < 1:
        if model is None:
            matrix = jacobian(problem, at, metric)
            metric = even_metric(problem, matrix, at, metric.root)
            model, normal = Model(problem, matrix, metric), None
            least, rebuild_at = metric.size(problem, *at), math.inf
            del matrix
        noise = model.noise(at.z)
        idle += 1 / (PATIENCE if least > noise else PATIENCE_IN_NOISE)
        trial, solved = model.solve(at, weight, normal)
        promising = solved or trial.size + weight * length(trial.move) < least / 2
        new = problem.point_at(trial.z.to(at.z)) if promising else None
        if promising and new is None:  # often at a corner of the constraints alone
            new = problem.point_at(at.z.lerp(trial.z.to(at.z), 0.5))
            idle += 1 / PATIENCE_AT_A_WALL
        size = math.inf if new is None else metric.size(problem, *new)
        if new is None or (size > noise and metric.repels(new, at)):
            weight *= HARDER
        elif size < FALL * least or _is_predicted(model, at, new, trial, weight):
            if size < FALL * least:
                least, idle = size, 0.0
            at, normal = new, trial.v - trial.move
            weight = max(weight / EASIER, LEAST_WEIGHT) if solved else weight
            rebuild_at = min(rebuild_at, problem.evaluations + REBUILD_SHARE * len(at.z))
            yield at, metric, model.scales(at)
        elif problem.evaluations >= rebuild_at:
            model = None
        else:
            weight *= HARDER


def _is_predicted(model: Model, at: Point, new: Point, trial: Trial, weight: float) -> bool:
    """A miss in a stiff direction is harmless, so it is judged by the correction that it asks for
    (Deuflhard's test). That is at most the miss over μ, which often saves solving for it."""
    seen, allowed = new.field - model.change(new.z - at.z), MISS * length(trial.move)
    if length((seen - at.field) * model.metric.root) <= weight * allowed + model.noise(new.z):
        return True
    corrected, solved = model.solve(Point(at.z, seen), weight, trial.v)
    return solved and length(corrected.move - trial.move) <= allowed
