"""Four ways to train under constraints. Each returns its step on a batch of rows."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_minmax import Multipliers

from .tasks import Task, means

Step = Callable[[Tensor], None]
OPTIMISM = 10.0


def _descending(optimizer: Optimizer, loss_of: Callable[[Tensor], Tensor]) -> Step:
    def step(rows: Tensor) -> None:
        optimizer.zero_grad()
        loss_of(rows).backward()
        optimizer.step()

    return step


def multipliers(
    task: Task,
    w: Tensor,
    bound: Tensor,
    optimizer: Optimizer,
    rate: float | str,
    optimism: float = OPTIMISM,
    scale: float = 1.0,
) -> Step:
    """`scale` multiplies the loss, which for the worst group includes the violations."""
    player = Multipliers(task.size, rate, optimism=optimism, prox=task.prox).double()

    def loss_of(rows: Tensor) -> Tensor:
        objective, violations, index = task.terms(w, rows)
        if not task.worst_group:
            return scale * objective + player(violations, index)
        share = task.rows / len(rows) if task.tail else 1.0
        return scale * objective + share * player(scale * violations, index)

    return _descending(optimizer, loss_of)


def _as_limits(task: Task, w: Tensor, bound: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One violation for each constraint in the batch. The worst group's loss becomes a bound."""
    objective, violations, index = task.terms(w, rows)
    present = index.unique()
    violations = means(violations, index, task.size)[present]
    if task.worst_group:
        return objective + bound, violations - bound, present
    return objective, violations, present


def penalty(task: Task, w: Tensor, bound: Tensor, optimizer: Optimizer, rate: float) -> Step:
    """The exact penalty. Its weight is 100 times the rate, which centres its grid near 1."""

    def loss_of(rows: Tensor) -> Tensor:
        objective, violations, _ = _as_limits(task, w, bound, rows)
        return objective + 100 * rate * violations.relu().sum()

    return _descending(optimizer, loss_of)


def nu_pi(task: Task, w: Tensor, bound: Tensor, optimizer: Optimizer, rate: float) -> Step:
    """Cooper's, with the multipliers moving first and our proportional gain."""
    import cooper

    class Problem(cooper.ConstrainedMinimizationProblem):
        def compute_cmp_state(self, rows: Tensor) -> cooper.CMPState:
            objective, violations, present = _as_limits(task, w, bound, rows)
            state = cooper.ConstraintState(violation=violations, constraint_features=present)
            return cooper.CMPState(loss=objective, observed_constraints={self.limits: state})

    problem = Problem()
    values = cooper.multipliers.IndexedMultiplier(task.size, dtype=torch.float64)
    problem.limits = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=values)
    dual = cooper.optim.nuPI(problem.dual_parameters(), rate, Kp=OPTIMISM, maximize=True)
    both = cooper.optim.AlternatingDualPrimalOptimizer(problem, optimizer, dual)
    return lambda rows: both.roll({"rows": rows})


CONTENDERS = {
    "`Multipliers`": multipliers,
    "plain ascent": partial(multipliers, optimism=0.0),
    "a fixed penalty": penalty,
    "Cooper's νPI": nu_pi,
}
