"""`solve_batch`: its arguments and its result."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import _checks as checks
from ..._ambient import Neutral, full_precision
from ..._interop.callers import warn_caller
from ..._interop.torch_calls import eager
from ..._types import Prox
from ...prox._base import refusing_lost_gradients
from .._model.problem import default_tol
from .checks import refuse_unusable_proxes, warn_of_unused_players, warn_unless_convex_concave
from .gradients import with_gradients
from .newton import solve_all
from .problem import BatchProblem

# The most variables of one problem, and the most entries of all the Jacobians together. At that
# limit the solver's matrices take about 16 GiB.
MOST_VARIABLES = 2000
MOST_ENTRIES = 1 << 28


@dataclass(frozen=True)
class BatchResult:
    """What `solve_batch` returns.

    Args:
        x: the minimising player of each problem, shaped like `x0`. It carries gradients.
        y: the maximising player, shaped like `y0`. It carries gradients too.
        converged: for each problem, whether it was solved. The others hold their last iterate.
        residual: for each problem, the relative error of its optimality conditions. It is at most
            1, or inf if the problem is not finite at its start. It can be below `tol` for an
            unsolved problem whose iterates run away, so go by `converged`.

    Examples:
        >>> start = torch.zeros(2, 1)
        >>> solve_batch(lambda x, y: ((x - 1) ** 2 - y**2).sum(1), start, start).converged
        tensor([True, True])
    """

    x: Tensor
    y: Tensor
    converged: Tensor
    residual: Tensor


@eager
def solve_batch(
    objective: Callable[[Tensor, Tensor], Tensor],
    x0: Tensor,
    y0: Tensor,
    prox_x: Prox | None = None,
    prox_y: Prox | None = None,
    *,
    tol: float | None = None,
    max_iterations: int = 200,
) -> BatchResult:
    r"""Solve many small saddle problems at once, as a layer that gradients pass through.

    $$\min_{x_b} \max_{y_b} f_b(x_b, y_b) \qquad \text{for each problem } b$$

    Each problem must be smooth and convex-concave, with up to a few hundred variables. A loss on
    the result trains whatever `objective` uses, such as the output of a network. The gradients come
    from the implicit function theorem, so nothing is unrolled. There are no second derivatives.

    A problem that holds NaN, does not converge, or is infeasible by more than `tol` of its
    constraints' terms is marked in `converged` and gives a warning. It passes back a zero gradient,
    and changes no other problem's answer.

    Args:
        objective: takes x and y, and returns one value for each problem. It runs without autocast.
        x0: the start of the minimising player, in float32 or float64. Its first dimension is the
            batch.
        y0: the start of the maximising player, with the same first dimension.
        prox_x: the constraints or the penalty of x. It must treat the problems apart, as
            `Simplex()` does. One of your own must be differentiable. Its step is not a float
            here, but a tensor with a number for each problem, shaped to broadcast.
        prox_y: the same for y.
        tol: the relative error to reach: by default 1e-8 in float64, and 1e-5 in float32.
        max_iterations: the most Newton rounds in which to reach `tol`. Most problems take 10 to
            30. An ill-conditioned solution is then refined in further rounds.

    Returns:
        A `BatchResult`, with the solutions `x` and `y`, and each problem's `converged` and
        `residual`.

    Examples:
        >>> games = torch.tensor([[[2.0, -1.0], [-1.0, 1.0]]] * 3, requires_grad=True)
        >>> start, simplex = torch.full((3, 2), 0.5), prox.Simplex()
        >>> def payoff(x, y):
        ...     return torch.einsum("bi,bij,bj->b", x, games, y)
        >>> result = solve_batch(payoff, start, start, simplex, simplex)
        >>> result.x[0].detach()
        tensor([0.4000, 0.6000])
        >>> result.x[:, 0].sum().backward()  # how the payoffs change the first move's probability
        >>> games.grad[0]
        tensor([[-0.0800,  0.0800],
                [-0.1200,  0.1200]])

    References:
        Amos and Kolter (2017), [OptNet](https://arxiv.org/abs/1703.00443). Ling, Fang and Kolter
        (2018), [What game are we playing?](https://arxiv.org/abs/1805.02777)
    """
    checks.function("objective", objective)
    checks.operator_or_none("prox_x", prox_x)
    checks.operator_or_none("prox_y", prox_y)
    max_iterations = checks.integer("max_iterations", max_iterations, at_least=1)
    _check_starts(x0, y0)
    in_inference_mode = torch.is_inference_mode_enabled()
    wants_gradients = torch.is_grad_enabled() and not in_inference_mode
    with Neutral(), full_precision(x0.device), refusing_lost_gradients(wants_gradients):
        problem = BatchProblem(objective, [x0, y0], [prox_x, prox_y], in_inference_mode)
        tol = default_tol(problem.eps) if tol is None else checks.number("tol", tol, above=0)
        if not len(x0):
            return BatchResult(x0.clone(), y0.clone(), x0.new_zeros(0).bool(), x0.new_zeros(0))
        refuse_unusable_proxes(problem)
        solutions = solve_all(problem, tol, max_iterations)
        z, converged = solutions.z, solutions.converged
        warn_of_unused_players(solutions.model, z)
        warn_unless_convex_concave(solutions.model, solutions.sensitivity, converged)
        if failed := (~converged).nonzero()[:, 0].tolist():
            _warn_of_failures(problem, failed)
        if wants_gradients:
            z = with_gradients(problem, solutions, all_converged=not failed)
    with Neutral(grad=wants_gradients):
        x, y = problem.split(z)
    return BatchResult(x, y, converged, solutions.errors.to(x0.dtype))


def _warn_of_failures(problem: BatchProblem, failed: list[int]) -> None:
    message = (
        f"{len(failed)} of {len(problem.start)} problems were not solved, such as {failed[:5]}, "
        "and pass back no gradient; see result.converged. They may be infeasible or not finite, "
        "or need float64 or a larger max_iterations or tol"
    )
    if own := [player.name for player in problem.players if not player.prox._is_built_in]:
        message += (
            f". Also check that {' and '.join(own)}, at (z, step), would return the u that "
            "minimises step·penalty(u) + ‖u − z‖²/2"
        )
    warn_caller(message)


def _check_starts(x0: Tensor, y0: Tensor) -> None:
    for name, start in ("x0", x0), ("y0", y0):
        if not isinstance(start, Tensor) or start.dtype not in (torch.float32, torch.float64):
            found = start.dtype if isinstance(start, Tensor) else type(start).__name__
            raise TypeError(f"{name} must be a float32 or float64 tensor, got {found}; convert it")
    if not (x0.dim() and y0.dim() and len(x0) == len(y0) and x0.device == y0.device):
        raise ValueError(
            f"x0 and y0 must have the batch as their first dimension, and one device; got "
            f"{tuple(x0.shape)} on {x0.device} and {tuple(y0.shape)} on {y0.device}"
        )
    size = x0.shape[1:].numel() + y0.shape[1:].numel()
    if size > MOST_VARIABLES or len(x0) * size**2 > MOST_ENTRIES:
        raise ValueError(
            f"the Jacobians of {len(x0)} problems with {size} variables would not fit; use solve "
            "for large problems, or split the batch"
        )
