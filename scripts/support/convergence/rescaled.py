"""Small programs with known answers, in random units, to try `solve`'s verdicts on.

Each is min ½uᵀQu + cᵀu subject to Au ≤ b and u ≥ 0, built around a chosen solution. Some are then
made infeasible, unbounded or both.
"""

from typing import NamedTuple

import numpy as np
import torch

from torch_minmax import prox, solve

KINDS = ("linear", "quadratic", "linear", "quadratic", "infeasible", "unbounded")
STARTS = ("zero", "near", "far", "ones", "near zero")
RIGHT = 1e-4  # the largest error of a right answer, in the units before rescaling


class Verdict(NamedTuple):
    solvable: bool
    reason: str
    evaluations: int
    error: float

    @property
    def is_false(self) -> bool:
        if self.reason == "converged":
            return not (self.solvable and self.error <= RIGHT)
        return self.solvable and self.reason in ("diverged", "stalled")


def _program(rng: np.random.Generator, kind: str) -> tuple:
    n, m = rng.integers(3, 8, 2)
    active = rng.integers(1, min(n, m))  # as many rows as variables, so that the answer is unique
    u, multipliers = (rng.uniform(0.5, 2, k) * (np.arange(k) < active) for k in (n, m))
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7) + 3 * np.eye(m, n)
    root = rng.normal(size=(n, n)) * (kind == "quadratic" or (kind == "infeasible" and n % 2))
    Q = root @ root.T / n
    b = A @ u + rng.uniform(0.5, 2, m) * (multipliers == 0)
    c = rng.uniform(0.5, 2, n) * (u == 0) - Q @ u - A.T @ multipliers
    if kind == "infeasible":  # a mixture of the rows says that 0 ≤ −gap
        mix = rng.uniform(0.5, 2, m - 1)
        A[-1], b[-1] = -mix @ A[:-1], -mix @ b[:-1] - 10 ** rng.uniform(-2, 0)
    if kind == "unbounded" or (kind == "infeasible" and n == 4):
        A[:, -1], c[-1] = -np.abs(A[:, -1]) * (kind == "unbounded"), -1.0
    return Q, c, A, b, u, multipliers


def trial(seed: int, budget: int) -> Verdict:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    Q, c, A, b, u, multipliers = _program(rng, kind)
    columns, rows, (weight,) = (10 ** rng.uniform(-4, 4, k) for k in (len(c), len(b), 1))
    starts = []
    for answer, unit in (u, 1 / columns), (multipliers, weight / rows):
        noise = rng.random(len(answer))
        choices = 0 * noise, (answer + 1e-3 * noise) * unit, 1e4 * noise * unit, 1 + 0 * noise
        starts.append([*choices, 1e-30 * noise][seed % len(STARTS)])
    scaled = weight * Q * np.outer(columns, columns), weight * c * columns
    P, q, G, h = map(torch.tensor, (*scaled, A * np.outer(rows, columns), b * rows))
    result = solve(
        lambda x, y: x @ (P @ x / 2 + q) + y @ (G @ x - h),
        *starts,
        prox.NonNegative(),
        (lambda y, step: y.clamp(min=0)) if seed % 7 == 0 else prox.NonNegative(),
        max_evaluations=budget,
    )
    errors = np.r_[result.x.numpy() * columns - u, result.y.numpy() * rows / weight - multipliers]
    solvable = kind in ("linear", "quadratic")
    return Verdict(solvable, result.reason, result.evaluations, float(np.abs(errors).max()))
