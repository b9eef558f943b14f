"""What a user would pick in place of `solve` for the problems of `large.py`, tuned for free."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor
from torch.nn.functional import pad

MOST_ITERATIONS = 2000
CHECK_EVERY = 10
# The squared norm of `slopes` is below this.
COUPLING = 8


class Run(NamedTuple):
    """A tuned method. `repeat` does the work that is timed."""

    repeat: Callable[[], object]
    setting: str
    error: float


def slopes(x: Tensor) -> Tensor:
    """Forward differences down and across a picture, which are zero at its far edges."""
    return torch.stack([pad(x.diff(dim=0), (0, 0, 0, 1)), pad(x.diff(dim=1), (0, 1))])


def transposed_slopes(y: Tensor) -> Tensor:
    return -pad(y[0, :-1], (0, 0, 1, 1)).diff(dim=0) - pad(y[1, :, :-1], (1, 1)).diff(dim=1)


def highs(features: Tensor, target: Tensor, error: Callable) -> Run:
    """The dual LP, which has only one row for each feature, by the faster of two methods."""
    runs = []
    for method in "highs-ipm", "highs-ds":
        options = {"presolve": False}
        program = dict(A_eq=features.T.numpy(), b_eq=np.zeros(features.shape[1]), bounds=(-1, 1))
        repeat = partial(linprog, target.numpy(), **program, method=method, options=options)
        start, result = time.process_time(), repeat()
        seconds = time.process_time() - start
        x, y = torch.tensor(result.eqlin.marginals), torch.tensor(result.x)
        runs.append((seconds, Run(repeat, method, float(error(x, y)))))
    return min(runs, key=lambda run: run[0])[1]


def linear_svc(features: Tensor, signs: Tensor, ridge: float, cost: Callable) -> Run:
    """It gets the loosest `tol` at which its cost is within 1e-6 of that at a very tight one."""
    from sklearn.svm import LinearSVC

    def fit(tol: float) -> float:
        model = LinearSVC(
            loss="hinge",
            C=1 / (ridge * len(signs)),
            fit_intercept=False,
            tol=tol,
            max_iter=10**7,
            random_state=0,
        )
        return float(cost(torch.tensor(model.fit(features.numpy(), signs.numpy()).coef_[0])))

    least = fit(1e-7)
    errors = ((tol, fit(tol) / least - 1) for tol in np.logspace(-1, -7, 13))
    tol, error = next(pair for pair in errors if pair[1] <= 1e-6)
    return Run(partial(fit, tol), f"tol {tol:.0e}", error)


class _Reached(Exception):
    """Ends a method from its callback."""


def _fewest_iterations(methods: dict[str, Callable], error: Callable, target: float) -> Run:
    """Pick among methods that take a number of iterations, and a callback for each iterate."""
    best: Run | None = None
    limit, count = MOST_ITERATIONS, 0

    def watch(setting: str, x: Tensor, y: Tensor) -> None:
        nonlocal best, limit, count
        count += 1
        if count % CHECK_EVERY == 0 and (reached := float(error(x, y))) <= target:
            repeat = partial(methods[setting], count, None)
            best, limit = Run(repeat, f"{setting}; {count} iterations", reached), count - 1
            raise _Reached

    for setting, method in methods.items():
        count = 0
        with suppress(_Reached):
            method(limit, partial(watch, setting))
    if best is None:
        raise RuntimeError(f"no setting reached {target:g} in {MOST_ITERATIONS} iterations")
    return best


def _accelerated_steps(modulus: float, tau: float) -> np.ndarray:
    """The primal steps of Chambolle and Pock's (2011) second algorithm."""
    steps = [tau]
    for _ in range(MOST_ITERATIONS):
        steps.append(steps[-1] / math.sqrt(1 + 2 * modulus * steps[-1]))
    return np.array(steps)


def _schedules() -> dict[str, np.ndarray]:
    return {
        f"modulus {modulus}, first step {tau}": _accelerated_steps(modulus, tau)
        for modulus, tau in product((0.5, 0.35, 0.7, 1.0), (1.0, 10.0))
    }


def accelerated_loop(noisy: Tensor, weight: float, error: Callable, target: float) -> Run:
    """That algorithm in torch, with closed forms in place of autograd."""

    def method(steps: np.ndarray, iterations: int, watch: Callable | None) -> None:
        x, ahead, y = noisy, noisy, noisy.new_zeros(2, *noisy.shape)
        for tau, next_tau in zip(steps[:iterations], steps[1:], strict=False):
            y.add_(slopes(ahead), alpha=1 / (COUPLING * tau))
            y.div_(y.square().sum(0).sqrt_().div_(weight).clamp_min_(1))
            new = x.lerp(noisy - transposed_slopes(y), tau / (1 + tau))
            x, ahead = new, new.lerp(x, -next_tau / tau)
            if watch is not None:
                watch(x, y)

    methods = {name: partial(method, steps) for name, steps in _schedules().items()}
    return _fewest_iterations(methods, error, target)


def _primal_dual(
    of_x: object,
    start: Tensor,
    weight: float,
    steps: np.ndarray,
    iterations: int,
    watch: Callable | None,
) -> None:
    import pylops
    import pyproximal

    def callback(x: np.ndarray, y: np.ndarray) -> None:
        watch(torch.from_numpy(x).view_as(start), torch.from_numpy(y).view(2, *start.shape))

    pyproximal.optimization.primaldual.PrimalDual(
        of_x,
        pyproximal.L21(ndim=2, sigma=weight),
        pylops.Gradient(tuple(start.shape), kind="forward"),
        start.numpy().ravel(),
        tau=steps,
        mu=1 / (COUPLING * steps),
        niter=iterations,
        callback=watch and callback,
        callbacky=watch is not None,
    )


def _constant_steps() -> dict[str, np.ndarray]:
    return {f"step {tau}": np.full(MOST_ITERATIONS, tau) for tau in (0.02, 0.01, 0.005, 0.04, 0.08)}


def pyproximal_denoising(noisy: Tensor, weight: float, error: Callable, target: float) -> Run:
    """Its `PrimalDual` takes a step for each iteration, so it gets the accelerated ones too."""
    from pyproximal import L2

    method = partial(_primal_dual, L2(b=noisy.numpy().ravel()), noisy, weight)
    settings = _schedules() | _constant_steps()
    methods = {name: partial(method, steps) for name, steps in settings.items()}
    return _fewest_iterations(methods, error, target)


def pyproximal_inpainting(low: Tensor, high: Tensor, error: Callable, target: float) -> Run:
    from pyproximal import Box

    method = partial(_primal_dual, Box(low.numpy().ravel(), high.numpy().ravel()), low, 1.0)
    methods = {name: partial(method, steps) for name, steps in _constant_steps().items()}
    return _fewest_iterations(methods, error, target)
