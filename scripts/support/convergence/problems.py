"""Convex-concave problems with closed-form fields, in NumPy.

Fields and projections take a leading batch dimension, so that a baseline can try its whole grid of
step sizes in one pass. `size` scales each family's dimensions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.special import expit
from sklearn.datasets import load_breast_cancer, load_diabetes

from torch_minmax import prox


class Constraint(NamedTuple):
    operator: Any  # from torch_minmax.prox
    project: Callable[[ndarray], ndarray]


def _onto_simplex(rows: ndarray) -> ndarray:
    sums = np.sort(rows)[..., ::-1].cumsum(-1) - 1
    return np.maximum(rows - (sums / np.arange(1, rows.shape[-1] + 1)).max(-1, keepdims=True), 0)


def _onto_svm_dual(labels: ndarray, rows: ndarray) -> ndarray:
    """0 ≤ y ≤ 1 with ⟨labels, y⟩ = 0. With u = labels·y + (labels < 0), it is a capped simplex."""
    negative = labels < 0
    u = np.atleast_2d(rows * labels + negative)
    kinks = np.concatenate([u - 1, u], -1)
    order = kinks.argsort(-1)
    kinks = np.take_along_axis(kinks, order, -1)
    slopes = np.where(order < len(labels), 1, -1).cumsum(-1)[:, :-1]
    shortfall = (slopes * np.diff(kinks)).cumsum(-1) - (~negative).sum()
    row, piece = np.arange(len(u)), (shortfall >= 0).argmax(-1)
    shift = kinks[row, piece + 1] - shortfall[row, piece] / slopes[row, piece]
    return (((u - shift[:, None]).clip(0, 1) - negative) * labels).reshape(rows.shape)


FREE = Constraint(None, lambda rows: rows)
SIMPLEX = Constraint(prox.Simplex(), _onto_simplex)
POSITIVE = Constraint(prox.NonNegative(), lambda rows: np.maximum(rows, 0))


@dataclass
class Problem:
    field: Callable[[ndarray, ndarray], tuple[ndarray, ndarray]]  # (∇ₓf, −∇ᵧf)
    x0: ndarray
    y0: ndarray
    x_set: Constraint = FREE
    y_set: Constraint = FREE
    # Of (z, F(z)), in place of the natural residual, which large coordinates would dominate.
    error: Callable[[ndarray, ndarray], ndarray] | None = None


def _uniform(count: int) -> ndarray:
    return np.full(count, 1 / count)


def _bilinear(matrix: ndarray) -> Callable:
    return lambda x, y: (y @ matrix.T, -(x @ matrix))


def _off_the_origin(field: Callable, x0: ndarray, y0: ndarray) -> Problem:
    """The same problem with its solution moved, since `solve` would guess one at zero."""
    x1, y1 = np.roll(x0, 1), np.roll(y0, 1)
    return Problem(lambda x, y: field(x - x1, y - y1), x0 + x1, y0 + y1)


def diagonal_bilinear(rng: np.random.Generator, size: float) -> Problem:
    count = round(30 * size)
    values = np.sort(np.r_[1, 100, rng.uniform(1, 100, count - 2)])
    return _off_the_origin(lambda x, y: (values * y, -values * x), *rng.normal(size=(2, count)))


def dense_bilinear(rng: np.random.Generator, size: float) -> Problem:
    count = round(50 * size)
    return _off_the_origin(_bilinear(rng.normal(size=(count, count))), *rng.normal(size=(2, count)))


def ridge(rng: np.random.Generator, size: float) -> Problem:
    """(yᵀ(Ax − b) − ‖y‖²/2 + ‖x‖²/2) / n, as in Mokhtari et al."""
    n, d = round(50 * size), round(100 * size)
    a, b = rng.normal(size=(n, d)), rng.normal(size=n)
    return Problem(lambda x, y: ((y @ a + x) / n, (y + b - x @ a.T) / n), np.zeros(d), np.zeros(n))


def _game(matrix: ndarray) -> Problem:
    return Problem(_bilinear(matrix), *map(_uniform, matrix.shape), SIMPLEX, SIMPLEX)


def matrix_game(count: int, rng: np.random.Generator, size: float) -> Problem:
    """These keep their dimensions at any `size`."""
    return _game(rng.uniform(-1, 1, (count, count)))


def many_equilibria(rng: np.random.Generator, size: float) -> Problem:
    """Each player also has as many strategies that are mixtures of two others."""
    count = round(16 * size)
    x_mix, y_mix = (
        np.r_[np.eye(count), (np.eye(count) + rng.permutation(np.eye(count))) / 2] for _ in range(2)
    )
    return _game(x_mix @ rng.uniform(-1, 1, (count, count)) @ y_mix.T)


@cache
def _breast_cancer(raw: bool) -> tuple[ndarray, ndarray]:
    features, labels = load_breast_cancer(return_X_y=True)
    standard = (features - features.mean(0)) / features.std(0)
    return features if raw else standard, 2.0 * labels - 1


def _patients(rng: np.random.Generator, count: int, raw: bool = False) -> tuple[ndarray, ndarray]:
    features, labels = _breast_cancer(raw)
    rows = rng.permutation(len(labels))[:count]
    return features[rows], labels[rows]


def robust_logistic(rng: np.random.Generator, size: float, raw: bool = False) -> Problem:
    """The worst logistic loss over the quartiles of a random feature, plus 0.01·‖x‖²/2."""
    features, labels = _patients(rng, round(300 * size), raw)
    ranks = features[:, rng.integers(features.shape[1])].argsort().argsort()
    means = np.eye(4)[ranks * 4 // len(ranks)]
    means /= means.sum(0)
    signed = labels[:, None] * np.c_[features, np.ones(len(labels))]

    def field(x: ndarray, y: ndarray) -> tuple[ndarray, ndarray]:
        margins = x @ signed.T
        slope = 0.01 * x - ((y @ means.T) * expit(-margins)) @ signed
        return slope, -np.logaddexp(0, -margins) @ means

    return Problem(field, np.zeros(signed.shape[1]), _uniform(4), FREE, SIMPLEX)


def raw_ridge(rng: np.random.Generator, size: float) -> Problem:
    """Ridge regression on the diabetes data in its own units, with the residuals as y."""
    features, target = load_diabetes(return_X_y=True, scaled=False)
    rows = rng.permutation(len(target))[: round(200 * size)]
    a, b = np.c_[features[rows], np.ones(len(rows))], target[rows]
    return Problem(
        lambda x, y: (y @ a + x, y + b - x @ a.T), np.zeros(a.shape[1]), np.zeros(len(b))
    )


def multi_kernel_svm(rng: np.random.Generator, size: float) -> Problem:
    """Boţ et al.'s 1-norm soft margin problem, with their three kernels."""
    features, labels = _patients(rng, round(80 * size))
    inner = features @ features.T
    squares = np.diag(inner)[:, None] + np.diag(inner) - 2 * inner
    kernels = [(1 + inner) ** 2, np.exp(-5 * squares), inner]
    signs = (labels / np.sqrt(np.diag(kernel)) for kernel in kernels)
    joined = np.hstack([3 * k * np.outer(s, s) for k, s in zip(kernels, signs, strict=True)])

    def field(x: ndarray, y: ndarray) -> tuple[ndarray, ndarray]:
        images = (y @ joined).reshape(*y.shape[:-1], 3, -1)
        return -(images @ y[..., None])[..., 0] / 2, (x[..., None, :] @ images)[..., 0, :] - 1

    operator = prox.BoxHyperplane(0, 1, torch.from_numpy(labels), 0)
    dual = Constraint(operator, partial(_onto_svm_dual, labels))
    return Problem(field, _uniform(3), np.zeros(len(labels)), SIMPLEX, dual)


def lagrangian(rng: np.random.Generator, size: float) -> Problem:
    """Least squares under linear inequalities and one ball constraint."""
    d, m = round(40 * size), round(30 * size)
    a, target = rng.normal(size=(d, d)) / np.sqrt(d), rng.normal(size=d)
    rows, limits = rng.normal(size=(m, d)), rng.uniform(0, 1, m)

    def field(x: ndarray, y: ndarray) -> tuple[ndarray, ndarray]:
        slope = (x @ a.T - target) @ a + y[..., 1:] @ rows + y[..., :1] * x
        ball = ((x * x).sum(-1, keepdims=True) - d / 2) / 2
        return slope, -np.concatenate([ball, x @ rows.T - limits], -1)

    return Problem(field, np.zeros(d), np.zeros(m + 1), FREE, POSITIVE)


def unequal_scales(rng: np.random.Generator, size: float) -> Problem:
    """A well-conditioned quadratic game in (1000x, y)."""
    count = round(30 * size)
    p, q, b = rng.normal(size=(3, count, count)) / np.sqrt(count)
    p, q = (root @ root.T / 2 + 0.1 * np.eye(count) for root in (p, q))
    x0, y0 = rng.normal(size=(2, count))
    return _off_the_origin(
        lambda x, y: (1e3 * (1e3 * x @ p + y @ b.T), y @ q - 1e3 * x @ b), x0 / 1e3, y0
    )


FAMILIES: dict[str, Callable[[np.random.Generator, float], Problem]] = {
    "diagonal bilinear": diagonal_bilinear,
    "dense bilinear": dense_bilinear,
    "ridge regression": ridge,
    **{f"matrix game {n}": partial(matrix_game, n) for n in (32, 100, 500)},
    "many equilibria": many_equilibria,
    "robust logistic": robust_logistic,
    "multi-kernel SVM": multi_kernel_svm,
    "Lagrangian": lagrangian,
    "scales 1000 apart": unequal_scales,
}
RAW_FAMILIES: dict[str, Callable[[np.random.Generator, float], Problem]] = {
    "raw ridge regression": raw_ridge,
    "raw robust logistic": partial(robust_logistic, raw=True),
}
