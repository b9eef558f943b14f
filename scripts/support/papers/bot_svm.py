"""Boţ, Csetnek and Sedlmayer (2023), §5.2: Tables 1 to 3, the multi-kernel SVM."""

import math
from collections.abc import Iterator

from torch import Tensor
from tqdm import trange

import torch_minmax as tm
from multi_kernel_svm import MultiKernelSVM
from support.reporting import table

from . import uci
from .common import Setup

CHECKPOINTS = (250, 500, 1000, 1500, 2000)
# Sonar has 42 test rows, and its mean over 12 splits moves by 3 points from one draw to another.
REPEATS = {"Sonar": 4}
# For each table: μ, ν, and the paper's test accuracy at k = 2000 on the data sets in uci.LAYOUTS.
PAPER = {
    1: (0, 0, {"C1": (97.45, 82.78, 93.24, 85.95), "APD1": (97.45, 82.41, 92.68, 84.52)}),
    2: (
        0,
        0.5,
        {
            "C1": (97.15, 83.52, 91.27, 86.19),
            "APD1": (97.37, 84.81, 92.39, 85.71),
            "A": (97.45, 84.26, 93.52, 84.76),
            "APD2": (96.72, 83.15, 90.42, 86.19),
        },
    ),
    3: (
        1,
        0.5,
        {
            "C1": (97.45, 83.70, 91.97, 85.95),
            "APD1": (97.30, 84.07, 91.69, 85.48),
            "A": (97.30, 83.52, 93.38, 86.19),
            "APD2": (97.52, 83.52, 91.13, 86.43),
            "C2": (96.57, 83.70, 92.25, 86.19),
        },
    ),
}


def _with_mu(svm: MultiKernelSVM, x: Tensor, y: Tensor) -> Tensor:
    return svm.coupling(x, y) + svm.mu / 2 * x.square().sum()


def _ogaprox(svm: MultiKernelSVM, method: str) -> Iterator[tuple[Tensor, Tensor]]:
    """C1, A and C2 are the three regimes. APD1 is C1 with a gradient step in x."""
    moduli = {"A": {"nu": svm.nu}, "C2": {"mu": svm.mu, "nu": svm.nu}}.get(method, {})
    hook = tm.prox.linearized(lambda xs, ys: _with_mu(svm, xs[0], ys[0]), tm.prox.Simplex())
    x, y = svm.start()
    steps = tm.stepsizes.ogaprox(svm.l_yx, svm.l_yy, **moduli)
    optimizer = svm.optimizer(x, y, steps, hook if method == "APD1" else None)
    while True:
        optimizer.zero_grad()
        svm.coupling(x, y).backward()
        optimizer.step()
        yield x, y


def _apd2(svm: MultiKernelSVM) -> Iterator[tuple[Tensor, Tensor]]:
    """The roles swapped: optimism for the kernel weights, a shrinking gradient step for y."""
    x, y = svm.start()
    x, y, step = x.requires_grad_(), y.detach(), 1 / (2 * svm.l_yy)
    hook = tm.prox.linearized(lambda ys, xs: -svm.coupling(xs[0], ys[0]), svm.prox_y)
    weights = {"params": [x], "lr": 0.99 * svm.l_yy / svm.l_yx**2, "maximize": True}
    optimizer = tm.OGAProx([{"params": [y]}, weights], step, coupling_prox=hook, prox=svm.prox_x)
    dual, weights = optimizer.param_groups
    while True:
        optimizer.zero_grad()
        (-svm.coupling(x, y)).backward()
        optimizer.step()
        theta = 1 / math.sqrt(1 + svm.nu * dual["lr"])
        dual.update(lr=dual["lr"] * theta, theta=theta)
        weights.update(lr=weights["lr"] / theta, theta=theta)
        yield x, y


def svm_table(number: int, setup: Setup) -> str:
    """As in the paper: 12 random splits, the best and the worst dropped, the rest averaged."""
    mu, nu, published = PAPER[number]
    marks, rows = [setup.count(k) for k in CHECKPOINTS], []
    for column, name in enumerate(uci.LAYOUTS):
        features, labels = uci.read(setup.uci, name)
        training = uci.splits(len(labels), 12 * REPEATS.get(name, 1))
        svm = MultiKernelSVM(uci.standardised(features), labels, training, mu, nu)
        for method, scores in published.items():
            run, kept = _apd2(svm) if method == "APD2" else _ogaprox(svm, method), {}
            for k in trange(1, marks[-1] + 1, desc=f"{name}, {method}", leave=False):
                x, y = next(run)
                if k in marks:
                    kept[k] = 100 * svm.test_accuracy(x, y).view(-1, 12).sort().values[:, 1:-1]
            last, paper = kept[marks[-1]], scores[column]
            early = (f"{kept[k].mean():.1f}" for k in marks[:-1])
            final = f"{last.mean():.2f} ± {last.std():.1f}"
            rows.append(
                [name, method, *early, final, f"{paper:.2f}", f"{last.mean() - paper:+.2f}"]
            )
    return table(["Data", "Method", *(f"k = {k}" for k in marks), "Paper", "Difference"], rows)
