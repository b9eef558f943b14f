"""Answers from solvers that share no code with the package."""

import clarabel
import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog


def game_solution(matrix):
    """An equilibrium (x, y) of min_x max_y xᵀAy, from the LP and its multipliers."""
    rows, columns = matrix.shape
    answer = linprog(
        np.r_[np.zeros(rows), 1],
        A_ub=np.c_[matrix.numpy().T, -np.ones(columns)],
        b_ub=np.zeros(columns),
        A_eq=[np.r_[np.ones(rows), 0]],
        b_eq=[1],
        bounds=[(0, None)] * rows + [(None, None)],
    )
    return torch.tensor(answer.x[:-1]), torch.tensor(-answer.ineqlin.marginals)


def nearest(z, blocks, weight=0.0, cost=()):
    """The u that minimises ‖u − z‖²/2 + weight·‖u‖²/2 + ⟨cost, t⟩, by an interior-point method.

    Each block (cone, A, b) asks that b − A·(u, t) lie in the cone.
    """
    z = np.ravel(z)
    curvature = sparse.diags(np.r_[np.full(len(z), 1.0 + weight), np.zeros(len(cost))]).tocsc()
    cones = {
        "zero": clarabel.ZeroConeT,
        "positive": clarabel.NonnegativeConeT,
        "norm": clarabel.SecondOrderConeT,
    }
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_step_fraction = False, 0.9
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    solver = clarabel.DefaultSolver(
        curvature,
        np.r_[-z, cost],
        sparse.csc_matrix(np.vstack([matrix for _, matrix, _ in blocks])),
        np.concatenate([limits for _, _, limits in blocks]).astype(float),
        [cones[cone](len(limits)) for cone, _, limits in blocks],
        settings,
    )
    return torch.tensor(solver.solve().x[: len(z)], dtype=torch.float64)
