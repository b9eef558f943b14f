"""Convex tasks on scikit-learn's data, one for each use of `Multipliers`, and SciPy's optimum."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import minimize
from sklearn import datasets
from torch import Tensor
from torch.nn.functional import softplus

from torch_minmax import prox

DECAY = 0.01
# From the weights and a batch's rows: the objective, the violations and their index.
Terms = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


@dataclass
class Task:
    terms: Terms
    rows: int
    weights: int
    size: int
    unit: float = 1.0  # of a violation
    prox: Callable | None = prox.NonNegative()  # None makes the constraints equalities
    worst_group: bool = False  # then the violations are losses, and the largest adds to the cost
    tail: int = 0  # if set, the mean of this many of the largest adds to the cost
    start: Callable[[int], Tensor] | None = None  # a network's first weights, from a seed

    def _whole(self, w: Tensor) -> tuple[Tensor, Tensor]:
        objective, violations, index = self.terms(w, torch.arange(self.rows))
        return objective, means(violations, index, self.size)

    def cost_and_violation(self, w: Tensor) -> tuple[Tensor, float]:
        """On all data. The violation is the largest one, in its unit."""
        objective, violations = self._whole(w)
        if self.worst_group:
            return objective + violations.topk(self.tail or 1).values.mean(), 0.0
        worst = (violations.abs() if self.prox is None else violations).max().item()
        return objective, max(worst, 0) / self.unit

    def errors(self, w: Tensor) -> tuple[float, float]:
        """The cost's relative error, and the largest violation."""
        cost, violation = self.cost_and_violation(w.detach())
        return abs(cost.item() / self.optimum - 1), violation

    @cached_property
    def optimum(self) -> float:
        """By SLSQP, where the last variable bounds the groups' losses. A tail's is by BFGS."""

        def cost(v: Tensor) -> Tensor:
            return self._whole(v[:-1])[0] + v[-1] * self.worst_group

        def slack(v: Tensor) -> Tensor:
            return v[-1] * self.worst_group - self._whole(v[:-1])[1]

        def for_scipy(function: Callable) -> dict:
            return {
                "fun": lambda v: function(torch.tensor(v)).numpy(),
                "jac": lambda v: torch.func.jacfwd(function)(torch.tensor(v)).numpy(),
            }

        if self.tail:
            tail_cost = for_scipy(lambda w: self.cost_and_violation(w)[0])
            return float(minimize(**tail_cost, x0=np.full(self.weights, 0.01), method="BFGS").fun)
        found = minimize(
            **for_scipy(cost),
            x0=np.zeros(self.weights + 1),
            method="SLSQP",
            constraints={"type": "ineq" if self.prox else "eq", **for_scipy(slack)},
            options={"ftol": 1e-12, "maxiter": 1000},
        )
        if not found.success:
            raise RuntimeError(f"SciPy found no optimum: {found.message}")
        return float(found.fun)


def means(values: Tensor, index: Tensor, size: int) -> Tensor:
    return values.new_zeros(size).index_add(0, index, values) / index.bincount(None, size).clamp(1)


def standardised(features: np.ndarray) -> Tensor:
    """With a last column of ones."""
    scaled = (features - features.mean(0)) / features.std(0).clip(1e-9)
    return torch.tensor(np.c_[scaled, np.ones(len(features))])


def signed_rows(features: np.ndarray, positive: np.ndarray) -> Tensor:
    """Standardised rows with an intercept, whose product with good weights is positive."""
    return standardised(features) * torch.tensor(np.where(positive, 1, -1))[:, None]


def limit() -> Task:
    """The logistic loss on benign tumours, with that on malignant ones at most 0.05."""
    features, benign = datasets.load_breast_cancer(return_X_y=True)
    signed, benign = signed_rows(features, benign), torch.tensor(benign == 1)

    def terms(w: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        losses, harmless = softplus(-signed[rows] @ w), benign[rows]
        violations = losses[~harmless] - 0.05
        objective = losses[harmless].mean() + DECAY / 2 * w @ w
        return objective, violations, torch.zeros(len(violations), dtype=torch.long)

    return Task(terms, *signed.shape, size=1, unit=0.05)


def each_row() -> Task:
    """The shortest weights that set the first cultivar apart, with a margin of 1 for each wine."""
    features, cultivar = datasets.load_wine(return_X_y=True)
    signed = signed_rows(features, cultivar == 0)

    def terms(w: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return len(rows) / len(signed) * w @ w / 2, 1 - signed[rows] @ w, rows

    return Task(terms, *signed.shape, size=len(signed))


def worst_group() -> Task:
    """The largest logistic loss among six groups of diabetes patients, by sex and age."""
    features, progress = datasets.load_diabetes(return_X_y=True, scaled=False)
    signed = signed_rows(features, progress > np.median(progress))
    groups = torch.tensor(2 * np.digitize(features[:, 0], [40, 55]) + features[:, 1] - 1).long()

    def terms(w: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return DECAY / 2 * w @ w, softplus(-signed[rows] @ w), groups[rows]

    return Task(terms, *signed.shape, size=6, prox=prox.Simplex(), worst_group=True)


TASKS = {"a limit": limit, "each row": each_row, "the worst group": worst_group}
