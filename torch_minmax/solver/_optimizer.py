"""The solver's first-order method as a torch optimizer, with closures and checkpoints."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._ambient import Neutral
from .._engine import checkpoint
from .._engine.base import StagedOptimizer
from .._engine.method import Method
from .._engine.parameters import check_finite, check_gradient
from .._interop import lightning, scaler
from .._interop.sharding import full_tensor
from .._tensors import flatten, unflatten
from .._types import Closure, Group, Params, Prox
from ._model.problem import Point, Problem, check_player
from ._search.advance import advance
from ._search.state import REQUIRED_KEYS, SolverState


class AutoExtraGradient(StagedOptimizer):
    r"""Extra-gradient that finds its own step sizes, for a loop of yours with exact gradients.

    $$w = z - P F(z), \qquad z^+ = z - P F(w)$$

    Here $z$ holds all parameters, and $F$ is their gradient, negated for groups that maximise. The
    diagonal matrix $P$ comes from backtracking and from measuring each coordinate's scale. Restarts
    and Anderson acceleration speed it up. `solve` adds the loop, the stopping tests, a Newton
    phase, and accelerated steps for large problems.

    `step` needs a closure, which must compute the same smooth function at every call: no
    minibatches and no dropout. A step mostly calls it once or twice, and up to a few hundred times
    when it measures scales. It leaves the new point's gradient in `.grad`.

    Args:
        params: the tensors to optimize, or parameter groups, usually one for each player.
        history: the number of secant pairs for Anderson acceleration, each twice the variables'
            size. With 0 it is off.
        maximize: whether to ascend. Set it in the group of the maximising player.
        prox: a constraint or penalty from `torch_minmax.prox`, or any callable `(point, step) ->
            point`. It is applied to each tensor after each move.

    Examples:
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> optimizer = AutoExtraGradient([{"params": [x]}, {"params": [y], "maximize": True}])
        >>> for _ in range(10):
        ...     optimizer.step(lambda: (1000 * x * y).sum().backward())
        >>> bool(x.abs() < 1e-6)
        True

    References:
        Korpelevich (1976), The Extragradient Method for Finding Saddle Points and Other Problems.

        Applegate et al. (2021), [Practical Large-Scale Linear Programming using Primal-Dual Hybrid
        Gradient](https://arxiv.org/abs/2106.04756).
    """

    _method = Method("AutoExtraGradient", coupled=lambda group: True, shared_options=("history",))

    def __init__(
        self, params: Params, *, history: int = 20, maximize: bool = False, prox: Prox | None = None
    ) -> None:
        super().__init__(params, history=history, maximize=maximize, prox=prox)

    def _check_group(self, group: Group) -> None:
        checks.integer("history", group["history"])
        check_player(group, "AutoExtraGradient")

    def _advance(self, stage: int, gradients: scaler.Unscaled) -> bool:
        raise RuntimeError("AutoExtraGradient chooses where to evaluate; call step(closure)")

    def _finish_iteration(self, closure: Closure) -> Any:
        with self._neutral() as neutral:
            return self._step_with(closure, neutral)

    def _step_with(self, closure: Closure, neutral: Neutral) -> Any:
        self._check_all_parameters()
        lightning.refuse_accumulation(closure)
        if scaler.is_active(self):
            raise RuntimeError("AutoExtraGradient needs exact gradients; use it without GradScaler")
        losses = []

        def call() -> Any:
            with neutral.paused(), torch.enable_grad():
                losses.append(closure())
            for group in self.param_groups:
                for param in group["params"]:
                    check_gradient(self, param)
                if group.get("check_finite"):
                    check_finite(self, [p for p in group["params"] if p.grad is not None])
            return losses[-1]

        problem = Problem(self.param_groups, call)
        start = problem.read()
        try:
            state = self._resumed(problem, start) or self._begun(problem, start)
            if self._observers:
                problem.show(*state.reported_point())
            for observer in self._observers:
                observer.before_stage(0)
            advance(state, problem)
        except BaseException:
            problem.write(start)
            raise
        problem.show(*state.reported_point())
        self._store(problem, state)
        for observer in self._observers:
            for stage in range(1, len(losses)):
                observer.before_stage(stage)
            observer.after_iteration(len(losses))
        return losses[0] if losses else None

    def _begun(self, problem: Problem, start: Tensor) -> SolverState:
        if (point := problem.point_at(start)) is None:
            raise FloatingPointError(
                "the objective or its gradient is not finite at the start; start inside its domain"
            )
        return SolverState.begin(point, self.param_groups[0]["history"])

    # The first parameter's entry holds the solver's state. Every entry also holds the value in
    # which the last step left its parameter. If someone else has moved it since, or the players
    # have changed, the method starts anew.

    def _resumed(self, problem: Problem, start: Tensor) -> SolverState | None:
        entries = [self.state.get(param, {}) for param in problem.params]
        if not (entries[0].get("iterations") and all(entries)):
            return None
        held, z = flatten([entry["iterate"] for entry in entries]), entries[0]["z"]
        alike = (z.shape, z.dtype, z.device) == (start.shape, start.dtype, start.device)
        if not (alike and torch.equal(start, held)):
            return None
        values = dict(entries[0])
        if "root" not in values:  # The first release stored one weight for each player.
            roots = entries[0]["log_weights"].div(2).exp()
            values["root"] = roots.repeat_interleave(torch.tensor(problem.sizes, device="cpu")).to(
                start
            )
        return SolverState.restored(values)

    def _store(self, problem: Problem, state: SolverState) -> None:
        self.state.clear()
        parts = unflatten(problem.read(), problem.params)
        for param, part in zip(problem.params, parts, strict=True):
            self.state[param]["iterate"] = part
        entry, seen = self.state[problem.params[0]], set()
        for key, value in state.stored().items():
            # Distributed checkpoints load in place, so no two entries may be the same tensor.
            entry[key] = value.clone() if isinstance(value, Tensor) and id(value) in seen else value
            seen.add(id(value))

    def _allocate(self, group: Group, param: Tensor) -> None:
        if not self.state:
            problem = Problem(self.param_groups, lambda: None)
            z = problem.read()
            self._store(problem, SolverState.begin(Point(z, z), group["history"]))

    def _restored_entry(
        self, saved: Mapping[str, Any], group: Group, param: Tensor, name: str
    ) -> dict[str, Any]:
        checkpoint.check_keys(saved, ["iterate", *(REQUIRED_KEYS if len(saved) > 1 else [])], name)
        checkpoint.check_shape(saved["iterate"], param, name)
        return {
            key: full_tensor(value).to("cpu" if key == "log_weights" else param.device, copy=True)
            if isinstance(value, Tensor)
            else value
            for key, value in saved.items()
        }
