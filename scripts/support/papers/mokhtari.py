"""Mokhtari, Ozdaglar and Pattathil (2020): EG and OGDA beside the proximal point method."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

import torch_minmax as tm

from .common import Setup, field_matrix, path, players, quadratic

METHODS = {"EG": tm.ExtraGradient, "OGDA": tm.OptimisticGDA, "GDA": torch.optim.SGD}


def _run(name: str, matrix: Tensor, x0: Tensor, y0: Tensor, lr: float, iterations: int) -> Tensor:
    implicit = partial(tm.ProximalPoint, resolvent=tm.prox.affine_resolvent(matrix))
    optimizer = METHODS.get(name, implicit)(players(x0, y0), lr)
    return path(optimizer, quadratic(matrix, len(x0)), iterations, name)


def _best_lr(name: str, matrix: Tensor) -> float:
    """The step with the least spectral radius, which on a linear field is the best rate."""
    rates = np.geomspace(0.01, 2, 400) / torch.linalg.matrix_norm(matrix, 2).item()
    u = rates[:, None] * np.linalg.eigvals(matrix.numpy())
    root = np.sqrt(0.25 + u**2 + 0j)
    factors = {"GDA": 1 - u, "EG": 1 - u + u**2, "OGDA": np.c_[0.5 - u + root, 0.5 - u - root]}
    return float(rates[abs(factors[name]).max(1).argmin()])


def figure_1(setup: Setup) -> str:
    with setup.figure("mokhtari-1") as axes:
        ends = []
        for name in ("PP", *METHODS):
            z = _run(name, field_matrix(torch.ones(1, 1)), torch.ones(1), torch.ones(1), 0.2, 100)
            axes.plot(*z.T, label=name, linewidth=1)
            ends.append(f"{name} {z[-1].norm():.3g}")
        axes.set(xlim=(-3, 3), ylim=(-3, 3), xlabel="x", ylabel="y", title="Paths on xy, lr 0.2")
    return "Distance after 100 iterations: " + ", ".join(ends)


def _compare(setup: Setup, file: str, title: str, names: list, problem: tuple, count: int) -> str:
    """The proximal point method has no best step; it gets twice extra-gradient's."""
    rates = {name: _best_lr(name, problem[0]) for name in names}
    with setup.figure(file) as axes:
        ends = []
        for name, lr in {"PP": 2 * rates["EG"], **rates}.items():
            errors = _run(name, *problem, lr, setup.count(count)).square().sum(1)
            axes.semilogy(errors, label=f"{name}, lr {lr:.2g}")
            ends.append(f"{name} {errors[-1]:.1e}")
        axes.set(xlabel="iteration", ylabel="‖z − z*‖²", title=title)
    return f"Squared distance after {setup.count(count)} iterations: " + ", ".join(ends)


def figure_2(setup: Setup) -> str:
    start = torch.full((10,), 10.0)  # the paper's κ is that of BᵀB, here 100
    problem = field_matrix(torch.arange(1.0, 11).diag()), start, start
    return _compare(setup, "mokhtari-2", "Bilinear, κ = 100", ["EG", "OGDA"], problem, 2000)


def figure_3(setup: Setup) -> str:
    n, d = 10, 50
    problem = field_matrix(torch.randn(d, n) / n, 1 / n, 1 / n), torch.ones(d), torch.ones(n)
    return _compare(setup, "mokhtari-3", "Ridge regression", list(METHODS), problem, 200)
