"""Linear programs: as saddle problems, and as OR-Tools' PDLP takes them."""

import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from numpy.linalg import norm
from scipy import sparse

from torch_minmax import prox

from .problems import Constraint, Problem


class Program(NamedTuple):
    """min c·x subject to low ≤ x ≤ high and Ax ≤ b, with equality in the rows marked `equal`."""

    c: ndarray
    A: ndarray
    b: ndarray
    equal: ndarray
    low: ndarray
    high: ndarray

    def lagrangian(self) -> Problem:
        c, A, b, equal, low, high = self
        x_set, y_set = _box(low, high), _box(np.where(equal, -np.inf, 0), np.full(len(b), np.inf))
        x0, y0 = x_set.project(np.zeros(len(c))), np.zeros(len(b))
        return Problem(lambda x, y: (c + y @ A, b - x @ A.T), x0, y0, x_set, y_set, self._error)

    def _error(self, z: ndarray, field: ndarray) -> ndarray:
        """PDLP's criterion: the worst of the relative infeasibilities and the relative gap."""
        c, _, b, equal, low, high = self
        (x, y), (costs, slack) = (np.split(v, [len(c)], -1) for v in (z, field))
        bound = np.where(costs > 0, low, high)
        met = np.isfinite(bound)
        primal, dual = x @ c, (costs * np.where(met, bound, 0)).sum(-1) - y @ b
        errors = [
            norm(np.where(equal, slack, slack.clip(max=0)), axis=-1) / (1 + norm(b)),
            norm(costs * ~met, axis=-1) / (1 + norm(c)),
            abs(primal - dual) / (1 + abs(primal) + abs(dual)),
        ]
        return np.max(errors, 0)

    def pdlp(self, tol: float, cap: int) -> dict:
        """With its defaults, which include no presolve. An iteration costs at least one call."""
        from ortools.pdlp import solve_log_pb2, solvers_pb2
        from ortools.pdlp.python import pdlp

        lp = pdlp.QuadraticProgram()
        lp.objective_vector, lp.constraint_matrix = self.c, sparse.csc_matrix(self.A)
        lp.constraint_lower_bounds = np.where(self.equal, self.b, -np.inf)
        lp.constraint_upper_bounds = self.b
        lp.variable_lower_bounds, lp.variable_upper_bounds = self.low, self.high
        settings = solvers_pb2.PrimalDualHybridGradientParams()
        settings.termination_criteria.iteration_limit = cap
        criteria = settings.termination_criteria.simple_optimality_criteria
        criteria.eps_optimal_relative = criteria.eps_optimal_absolute = tol
        log = pdlp.primal_dual_hybrid_gradient(lp, settings).solve_log
        optimal = log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL
        return {"calls": log.iteration_count, "converged": optimal}


def _box(low: ndarray, high: ndarray) -> Constraint:
    operator = prox.Box(torch.tensor(low), torch.tensor(high))
    return Constraint(operator, lambda rows: rows.clip(low, high))


def read(path: Path) -> Program:
    try:
        with np.load(path) as lp:
            A, b = np.r_[lp["A_ub"], lp["A_eq"]], np.r_[lp["b_ub"], lp["b_eq"]]
            return Program(lp["c"], A, b, np.arange(len(b)) >= len(lp["b_ub"]), *lp["bounds"].T)
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"cannot read {path} ({error}); it must hold c, A_ub, b_ub, A_eq, b_eq and bounds"
        ) from error


def badly_scaled(rng: np.random.Generator, size: float) -> Program:
    """A sparse, feasible and bounded LP whose rows and columns are scaled by up to 1e±2."""
    m, n = round(20 * size), round(30 * size)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.3)
    x, y, slack, costs = (rng.random(k) * (rng.random(k) < 0.7) for k in (n, m, m, n))
    rows, columns = (10 ** rng.uniform(-2, 2, k) for k in (m, n))
    scaled = (costs - y @ A) * columns, A * np.outer(rows, columns), (A @ x + slack) * rows
    return Program(*scaled, np.zeros(m, bool), np.zeros(n), np.full(n, np.inf))
