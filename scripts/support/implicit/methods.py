"""Each method's grid of settings, and a run of it for so many gradient calls."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch

import torch_minmax


def grid(**choices: tuple) -> list[dict]:
    return [dict(zip(choices, row, strict=True)) for row in itertools.product(*choices.values())]


def _loop(optimizer: torch.optim.Optimizer, loss: Callable, calls: int) -> None:
    for _ in range(calls):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def _ours(name: str, problem: Any, calls: int, **settings: Any) -> None:
    groups = [{"params": problem.players[0]}, {"params": problem.players[1], "maximize": True}]
    calls -= calls % settings.get("inner_steps", 1)
    _loop(getattr(torch_minmax, name)(groups, **settings), problem.game, calls)


def _competitive(problem: Any, calls: int, lr: float, tol: float) -> None:
    """Adaptive CGD. A Hessian product is a backward pass and a call; the last step may overrun."""
    from CGDs import ACGD

    optimizer = ACGD(*problem.players[::-1], lr_max=lr, lr_min=lr, eps=1e-8, tol=tol)
    backward = torch.autograd.backward

    def counted(*arguments: Any, **keywords: Any) -> None:
        nonlocal calls
        calls -= 1
        backward(*arguments, **keywords)

    with mock.patch.object(torch.autograd, "backward", counted), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each long solve
        while calls > 0:
            calls -= 1
            optimizer.zero_grad()
            optimizer.step(problem.game())


def _squares_by_adam(problem: Any, calls: int, lr: float) -> None:
    _loop(torch.optim.Adam(problem.players[0], lr, fused=True), problem.squares, calls)


def _squares_by_lbfgs(problem: Any, calls: int) -> None:
    optimizer = torch.optim.LBFGS(problem.players[0], 1, calls, calls, 0, 0, 20, "strong_wolfe")

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        (loss := problem.squares()).backward()
        return loss

    optimizer.step(closure)


OURS = [
    "ExtraGradient",
    "OptimisticGDA",
    "ExtraAdam",
    "OptimisticAdam",
    "ClairvoyantEG",
    "ClairvoyantAdam",
]
METHODS: dict[str, Callable[..., None]] = {
    **{name: partial(_ours, name) for name in OURS},
    "CGDs": _competitive,
    "least squares, Adam": _squares_by_adam,
    "least squares, L-BFGS": _squares_by_lbfgs,
}
BETAS = (0.0, 0.99), (0.5, 0.999)
FOR_BILINEAR = {
    "ExtraGradient": grid(lr=(0.5, 0.7, 0.9, 0.99)),
    "OptimisticGDA": grid(lr=(0.3, 0.4, 0.5, 0.57)),
    "ExtraAdam": grid(lr=(0.01, 0.03, 0.1, 0.3), betas=BETAS),
    "OptimisticAdam": grid(lr=(0.01, 0.03, 0.1, 0.3), betas=BETAS),
    "CGDs": grid(lr=(1, 10, 100, 1e4), tol=(1e-2, 1e-4, 1e-8)),
    "ClairvoyantEG": grid(lr=(1, 10, 100, 1e4), inner_steps=(20, 50), history=(None,)),
}
FOR_PINN = {
    "ExtraAdam": grid(lr=(1e-4, 3e-4, 1e-3, 3e-3), betas=BETAS),
    "OptimisticAdam": grid(lr=(1e-4, 3e-4, 1e-3, 3e-3), betas=BETAS),
    "CGDs": grid(lr=(0.003, 0.01, 0.03, 0.1), tol=(1e-2, 1e-4, 1e-8)),
    "ClairvoyantAdam": grid(lr=(0.01, 0.03, 0.1, 0.3), inner_steps=(15, 40)),
    "least squares, Adam": grid(lr=(1e-3, 3e-3, 1e-2)),
    "least squares, L-BFGS": [{}],
}


# ClairvoyantAdam runs at its defaults, and only the baselines are tuned.
FOR_DEEP_PINN = {
    "ClairvoyantAdam": [{}],
    "OptimisticAdam": grid(lr=(1e-4, 3e-4, 1e-3), betas=BETAS),
    "least squares, L-BFGS": [{}],
}
