"""Convergence diagnostics for TensorBoard."""

import math
import warnings
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from . import _checks as checks
from ._engine import checkpoint
from ._engine.parameters import parameters_of
from ._interop.sharding import norm
from ._interop.torch_calls import refuse_capture
from ._observers.base import Companion
from ._observers.residual import field_of, residual_of

__all__ = ["ConvergenceMonitor"]

# A run diverges if its residual grows by the first factor, or by the second in an unbroken rise.
_BLOW_UP, _STEADY_GROWTH, _STEADY_LOGS = 1e4, 10.0, 10


class ConvergenceMonitor(Companion):
    """Logs how a run converges, and warns once if it diverges. There is nothing to call.

    At every `every`-th iteration it writes, against the number of iterations:

    - `gradient_norm/PLAYER`, `step_length/PLAYER` and `lr/PLAYER`, where PLAYER is the group's
      `"name"`, or `player0`, `player1`, ...;
    - `convergence/residual`, as `metrics.residual` gives it at the start of the iteration;
    - `convergence/rotation_degrees`, the angle between this iteration's field and the last one's;
    - `cost/gradient_evaluations` so far, and `cost/inner_steps` of this iteration.

    It copies the field one iteration before a log, and at all other times only counts.

    Args:
        optimizer: one of ours or a stock one.
        writer: a `SummaryWriter`, or anything with its `add_scalar`. Under FSDP2 every rank needs
            a monitor, since norms are global; give None on the ranks that should not write.
        every: the iterations between logs.
        name: tells apart the monitors of several optimizers, as in `convergence/residual/NAME`.
    """

    _strong_reference = True
    writer = every = name = checks.FixedOption()

    def __init__(
        self, optimizer: Optimizer, writer: Any, every: int = 100, *, name: str = ""
    ) -> None:
        checks.writer(writer)
        self._every = checks.integer("every", every, at_least=1)
        self._writer, self._name = writer, name
        self._counts = {"iterations": 0, "evaluations": 0}
        self._trend = {"first": 0.0, "last": 0.0, "rises": 0, "rise_from": 0.0, "warned": False}
        self._last_field: dict[int, Tensor] = {}
        self._field: dict[int, Tensor] = {}
        self._start: list[list[Tensor]] = []
        self._scalars: dict[str, float] = {}
        super().__init__(optimizer)

    def state_dict(self) -> dict[str, Any]:
        """The counters and the trend. What is held for one log's step and angle is included."""
        return {
            **checkpoint.header("ConvergenceMonitor"),
            **self._counts,
            "trend": dict(self._trend),
            "last_field": dict(self._last_field),
            "field": dict(self._field),
            "start": [list(points) for points in self._start],
            "scalars": dict(self._scalars),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        keys = [*self._counts, "trend", "last_field", "field", "start", "scalars"]
        checkpoint.check_header(state_dict, "ConvergenceMonitor", keys)
        params = parameters_of(self._optimizer)

        def restored(saved: dict[int, Tensor]) -> dict[int, Tensor]:
            owners = [params[index] for index in saved if index < len(params)]
            tensors = checkpoint.restored_buffers(list(saved.values()), owners)
            return {list(saved)[position]: tensor for position, tensor in tensors.items()}

        last_field, field = restored(state_dict["last_field"]), restored(state_dict["field"])
        groups = zip(state_dict["start"], self._optimizer.param_groups, strict=False)
        starts = [(saved, checkpoint.restored_buffers(saved, g["params"])) for saved, g in groups]
        self._start = [[new.get(i, old) for i, old in enumerate(saved)] for saved, new in starts]
        self._last_field, self._field = last_field, field
        self._counts = {key: int(state_dict[key]) for key in self._counts}
        self._trend, self._scalars = dict(state_dict["trend"]), dict(state_dict["scalars"])

    def _before_stage(self, stage: int) -> None:
        refuse_capture("a step that ConvergenceMonitor follows", "use metrics.residual outside it")
        self._counts["evaluations"] += 1
        iteration = self._counts["iterations"] + 1
        logs = iteration % self._every == 0
        if stage != 0 or not (logs or (iteration + 1) % self._every == 0):
            return
        optimizer = self._optimizer
        fields = [list(field_of(optimizer, group)) for group in optimizer.param_groups]
        index = {param: position for position, param in enumerate(parameters_of(optimizer))}
        self._field = {index[param]: field for pairs in fields for param, field in pairs}
        if logs:
            self._measure(fields)

    def _measure(self, fields: list[list[tuple[Tensor, Tensor]]]) -> None:
        groups, residuals = self._optimizer.param_groups, []
        for player, group, pairs in zip(self._players(), groups, fields, strict=True):
            self._scalars[f"gradient_norm/{player}"] = norm(field for _, field in pairs)
            if "lr" in group:
                self._scalars[f"lr/{player}"] = float(group["lr"])
            residuals.append(residual_of(self._optimizer, group, pairs, 1.0))
        self._scalars[self._tag("convergence/residual")] = math.hypot(*residuals)
        angle = _angle(self._last_field, self._field)
        if angle is not None:
            self._scalars[self._tag("convergence/rotation_degrees")] = angle
        self._start = [list(map(checkpoint.snapshot, g["params"])) for g in groups]

    def _after_iteration(self, stages: int) -> None:
        self._counts["iterations"] += 1
        upcoming_log = (self._counts["iterations"] + 1) % self._every == 0
        self._last_field, self._field = self._field if upcoming_log else {}, {}
        if not self._start:
            return
        scalars, starts, self._scalars, self._start = self._scalars, self._start, {}, []
        for player, group, start in zip(
            self._players(), self._optimizer.param_groups, starts, strict=False
        ):
            pairs = zip(start, group["params"], strict=False)
            moves = (old.to(new.device).sub_(new) for old, new in pairs if _alike(old, new))
            scalars[f"step_length/{player}"] = norm(moves)
        scalars[self._tag("cost/gradient_evaluations")] = self._counts["evaluations"]
        scalars[self._tag("cost/inner_steps")] = stages
        if self._writer is not None:
            for tag, value in scalars.items():
                self._writer.add_scalar(tag, value, self._counts["iterations"])
        self._watch(scalars[self._tag("convergence/residual")])

    def _watch(self, residual: float) -> None:
        trend = self._trend
        trend["first"] = trend["first"] or residual
        if 0 < trend["last"] < residual:
            trend["rises"] += 1
        else:
            trend.update(rises=0, rise_from=residual)
        trend["last"] = residual
        steady = trend["rises"] >= _STEADY_LOGS and residual > _STEADY_GROWTH * trend["rise_from"]
        exploded = not math.isfinite(residual) or residual > _BLOW_UP * trend["first"]
        if (steady or exploded) and not trend["warned"]:
            trend["warned"] = True
            warnings.warn(
                f"the run is diverging: the residual went from {trend['first']:.3g} to "
                f"{residual:.3g} by iteration {self._counts['iterations']}; lower lr, and check "
                "that maximize is set for the ascending player alone",
                RuntimeWarning,
                stacklevel=2,
            )

    def _players(self) -> list[str]:
        groups = self._optimizer.param_groups
        if self._name and len(groups) == 1:
            return [self._name]
        return [self._tag(str(g.get("name", f"player{i}"))) for i, g in enumerate(groups)]

    def _tag(self, tag: str) -> str:
        return f"{tag}/{self._name}" if self._name else tag


def _alike(old: Tensor, new: Tensor) -> bool:
    return not is_lazy(new) and old.shape == new.shape


def _angle(first: dict[int, Tensor], second: dict[int, Tensor]) -> float | None:
    """In degrees, by the half-angle formula, which stays accurate near 0 and 180."""
    shared = [i for i in sorted(first.keys() & second.keys()) if _alike(first[i], second[i])]
    first = {index: first[index].to(second[index]) for index in shared}
    a, b = (norm(field[index] for index in shared) for field in (first, second))
    if not 0 < a * b < math.inf:
        return None
    chord = norm((first[index] / a).sub_(second[index], alpha=1 / b) for index in shared)
    return math.degrees(2 * math.atan2(chord, math.sqrt(max(4 - chord**2, 0.0))))
