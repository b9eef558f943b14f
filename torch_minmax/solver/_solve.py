"""Solves a saddle problem in one call."""

import copy
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from .. import _checks as checks
from .._checks import tensors_of
from .._engine.closure_field import FlatProblem
from .._types import Group, Player, Prox
from ._optimizer import AutoExtraGradient
from ._search import Iteration, NoStepFound, Search
from ._stopping import REASONS, Judge, Stop

__all__ = ["SolveResult", "solve"]


@dataclass(frozen=True)
class SolveResult:
    """The best point that `solve` saw.

    Attributes:
        x, y: the players, of the same kind as `x0` and `y0`.
        residual: ‖z − prox(z − sF(z), s)‖ there over the same at the start, with s = 1/‖F(z₀)‖.
        evaluations: all calls of the objective.
        converged: whether `residual` is at most `tol`.
        reason: "converged", "max_evaluations", "diverged", "stalled", "non_finite", "noisy" or
            "precision".
        message: the reason in words, with what to do about it.
    """

    x: Any
    y: Any
    residual: float
    evaluations: int
    converged: bool
    reason: str
    message: str


def solve(
    objective: Callable[[Any, Any], Tensor],
    x0: Player,
    y0: Player,
    prox_x: Prox | None = None,
    prox_y: Prox | None = None,
    tol: float = 1e-8,
    max_evaluations: int = 100_000,
    *,
    history: int = 20,
    progress: bool = False,
    writer: Any = None,
) -> SolveResult:
    """Find min over x, max over y of a smooth convex-concave `objective(x, y)`, with no step size.

    Args:
        objective: returns a scalar tensor, and the same one whenever it gets the same point.
        x0, y0: the start: a tensor, a list of tensors or a module. They are copied, not changed.
        prox_x, prox_y: the players' constraints or penalties, applied to each of their tensors.
        tol: the relative residual to reach. The default needs float64; float32 reaches about 1e-5.
        max_evaluations: the most calls of `objective`, rejected trials included.
        history: see `AutoExtraGradient`.
        progress: show a progress bar (needs the extra `logging`).
        writer: a TensorBoard `SummaryWriter` for `solve/residual` against evaluations.

    Example:
        >>> game = torch.tensor([[2.0, -1.0], [-1.0, 1.0]], dtype=torch.float64)
        >>> start = torch.tensor([0.5, 0.5], dtype=torch.float64)
        >>> result = solve(lambda x, y: x @ game @ y, start, start, prox.Simplex(), prox.Simplex())
        >>> result.converged, result.x
        (True, tensor([0.4000, 0.6000], dtype=torch.float64))
    """
    checks.function("objective", objective)
    checks.operator_or_none("prox_x", prox_x)
    checks.operator_or_none("prox_y", prox_y)
    checks.writer(writer)
    tol = checks.number("tol", tol, at_least=0)
    budget = checks.integer("max_evaluations", max_evaluations, at_least=1)
    (x, xs), (y, ys) = _copied(x0, "x0"), _copied(y0, "y0")
    groups: list[Group] = [
        {"params": xs, "prox": prox_x},
        {"params": ys, "prox": prox_y, "maximize": True},
    ]
    optimizer = AutoExtraGradient(groups, history=history)

    @torch.enable_grad()
    def closure() -> Tensor:
        if problem.evaluations == budget:
            raise Stop("max_evaluations")
        value = objective(x, y)
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise ValueError("objective(x, y) must return a scalar tensor; sum or average it")
        if value.requires_grad:
            torch.autograd.backward(value, inputs=problem.params)
        if all(param.grad is None for param in problem.params) and value.isfinite():
            raise ValueError("objective(x, y) must be computed from the x and y that it is given")
        return value

    problem = FlatProblem(optimizer.param_groups, closure)
    bar = checks.extra("tqdm", "logging", "progress=True").tqdm(unit="call") if progress else None
    with torch.no_grad(), nullcontext() if bar is None else bar:
        judge = Judge(problem, tol)

        def report() -> None:
            if writer is not None:
                writer.add_scalar("solve/residual", judge.residual, problem.evaluations)
            if bar is not None:
                bar.set_postfix_str(f"residual {judge.residual:.1e}", refresh=False)
                bar.update(problem.evaluations - bar.n)

        try:
            _run(problem, judge, history, report)
        except Stop as stop:
            reason = stop.reason
        report()
        problem.write(judge.best)

    for param in problem.params:
        param.grad = None
    converged = judge.residual <= tol
    reason = "converged" if converged else reason
    outcome = judge.residual, problem.evaluations, converged, reason, REASONS[reason]
    return SolveResult(_detached(x), _detached(y), *outcome)


def _run(problem: FlatProblem, judge: Judge, history: int, report: Callable[[], None]) -> NoReturn:
    field = problem.evaluate(judge.best)
    if field is None:
        raise Stop("non_finite")
    judge.begin(field)
    search = Search.begin(judge.best, field, len(problem.sizes), history)
    due = 0.0
    while True:
        if problem.evaluations >= due:
            report()
            due = min(1.02 * problem.evaluations, problem.evaluations + 100)
        try:
            Iteration(search, problem).run()
        except NoStepFound:
            judge.check_noise()
            raise Stop("non_finite" if problem.failures else "stalled") from None
        judge.observe(search)


def _copied(player: Player, name: str) -> tuple[Any, list[Tensor]]:
    """What the objective receives, and its tensors."""
    tensors = tensors_of(player, name)
    if not all(tensor.is_floating_point() for tensor in tensors):
        raise TypeError(f"{name} must be real and floating-point; convert it with .double()")
    if isinstance(player, nn.Module):
        module = copy.deepcopy(player)
        return module, list(module.parameters())
    leaves = [tensor.detach().clone().requires_grad_() for tensor in tensors]
    return leaves[0] if isinstance(player, Tensor) else leaves, leaves


def _detached(player: Any) -> Any:
    if isinstance(player, nn.Module):
        return player
    return player.detach() if isinstance(player, Tensor) else [t.detach() for t in player]
