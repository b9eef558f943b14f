"""Convergence diagnostics for TensorBoard."""

import math
import warnings
import weakref
from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from . import _checks as checks
from ._engine import checkpoint
from ._interop.sharding import norm
from ._interop.torch_calls import refuse_capture
from ._interop.wrappers import layers_of
from ._observers.base import Companion
from ._observers.residual import field_of, residual_of
from ._types import Group

__all__ = ["ConvergenceMonitor"]

# A run is diverging if its residual has grown by this factor,
_BLOW_UP = 1e4
# or by this one while it rose at so many logs in a row.
_STEADY_GROWTH = 10.0
_STEADY_LOGS = 10
# Entries of `_scalars` that are not charts: the step of the log that is being collected, and the
# residual of each player that has been measured for it.
_LOG_STEP = "open log"
_RESIDUAL_OF = "open log/"

_monitors: "weakref.WeakSet[ConvergenceMonitor]" = weakref.WeakSet()


class _FurtherOptimizer(Companion):
    """Passes the steps of a monitor's second or later optimizer on to the monitor."""

    _strong_reference = True

    def __init__(self, optimizer: Optimizer, monitor: "ConvergenceMonitor", position: int) -> None:
        self._monitor, self._position = monitor, position
        super().__init__(optimizer)

    def _before_stage(self, stage: int) -> None:
        self._monitor._before_stage(stage, self._position)

    def _after_iteration(self, stages: int) -> None:
        self._monitor._after_iteration(stages, self._position)


class ConvergenceMonitor(Companion):
    """Writes charts of a run's convergence to TensorBoard, and warns once if it diverges.

    It follows the optimizers by itself, so there is nothing to call. Each parameter group is a
    player, called by its `"name"` or else `player0`, `player1` and so on. Players that take turns
    are each measured at their next turn. Between logs the monitor only counts.

    | Chart | Shows |
    |---|---|
    | `gradient_norm/`, `step_length/`, `lr/` | these, for each player |
    | `convergence/residual` | `metrics.residual` of all players, before they move |
    | `convergence/rotation_degrees` | the angle between two successive gradients |
    | `cost/gradient_evaluations`, `cost/inner_steps` | the gradients so far, and in one iteration |

    The warning comes if the residual is not finite, has grown 10,000-fold, or has grown tenfold
    while rising at ten logs in a row.

    Args:
        optimizer: one optimizer or a list, ours or stock ones. The charts' step axis counts the
            iterations of the first.
        writer: a `SummaryWriter`, or anything with its `add_scalar`. Under FSDP2 every rank needs
            a monitor, since norms are global; give None on the ranks that should not write.
        every: the number of iterations between two logs.
        name: a suffix for all charts, which tells several monitors on one writer apart.

    Examples:
        >>> from unittest.mock import Mock
        >>> x, writer = torch.ones(1, requires_grad=True), Mock()  # in place of a SummaryWriter
        >>> optimizer = OptimisticGDA([x], lr=0.1)
        >>> monitor = ConvergenceMonitor(optimizer, writer, every=1)
        >>> x.square().sum().backward()
        >>> optimizer.step()
        >>> writer.add_scalar.assert_any_call("gradient_norm/player0", 2.0, 1)
    """

    _strong_reference = True
    writer = every = name = checks.FixedOption()
    # These defaults also serve pickles that lack the attributes.
    _further: tuple[_FurtherOptimizer, ...] = ()
    _suffix = ""  # set if another monitor turns out to write the same charts
    _last_step = 0

    def __init__(
        self,
        optimizer: Optimizer | Iterable[Optimizer],
        writer: Any,
        every: int = 100,
        *,
        name: str = "",
    ) -> None:
        checks.writer(writer)
        self._every = checks.integer("every", every, at_least=1)
        given = list(optimizer) if isinstance(optimizer, Iterable) else [optimizer]
        optimizers = list(dict.fromkeys(layers_of(each)[0] for each in given))
        if not optimizers:
            raise ValueError("optimizer must be an optimizer or a list of them, got an empty list")
        self._writer, self._name = writer, name
        self._counts = {"iterations": 0, "evaluations": 0}
        self._trend = {"first": 0.0, "last": 0.0, "rises": 0, "rise_from": 0.0, "warned": False}
        # The field at the previous iteration and at this one, by the index of the parameter.
        self._last_field: dict[int, Tensor] = {}
        self._field: dict[int, Tensor] = {}
        # For each player that is being measured, its parameters before the step.
        self._start: list[list[Tensor]] = []
        self._scalars: dict[str, float] = {}
        super().__init__(optimizers[0])
        self._further = tuple(
            _FurtherOptimizer(each, self, position)
            for position, each in enumerate(optimizers)
            if position
        )

    def state_dict(self) -> dict[str, Any]:
        """Return the counters, the residual's trend, and what is held for the log in progress."""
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
        """Load a saved state, so that the charts go on where they stopped."""
        keys = [*self._counts, "trend", "last_field", "field", "start", "scalars"]
        checkpoint.check_header(state_dict, "ConvergenceMonitor", keys)
        params = [param for group in self._groups() for param in group["params"]]

        def restored(saved: dict[int, Tensor]) -> dict[int, Tensor]:
            owners = [params[index] for index in saved if index < len(params)]
            tensors = checkpoint.restored_buffers(list(saved.values()), owners)
            return {index: tensors[i] for i, index in enumerate(saved) if i in tensors}

        last_field, field = restored(state_dict["last_field"]), restored(state_dict["field"])
        starts = [
            (saved, checkpoint.restored_buffers(saved, group["params"] if saved else []))
            for saved, group in zip(state_dict["start"], self._groups(), strict=False)
        ]
        self._start = [[new.get(i, old) for i, old in enumerate(saved)] for saved, new in starts]
        self._last_field, self._field = last_field, field
        self._counts = {key: int(state_dict[key]) for key in self._counts}
        self._trend, self._scalars = dict(state_dict["trend"]), dict(state_dict["scalars"])

    def _optimizers(self) -> list[Optimizer]:
        return [self._optimizer, *(each._optimizer for each in self._further)]

    def _groups(self) -> list[Group]:
        return [group for optimizer in self._optimizers() for group in optimizer.param_groups]

    def _is_near_a_log(self) -> bool:
        """Return True if the next iteration is logged, or the one after it."""
        return -(self._counts["iterations"] + 1) % self._every <= 1

    def _before_stage(self, stage: int, position: int = 0) -> None:
        refuse_capture("a step that ConvergenceMonitor follows", "use metrics.residual outside it")
        self._counts["evaluations"] += 1
        if stage != 0 or not (self._is_near_a_log() or _LOG_STEP in self._scalars):
            return
        iteration = self._counts["iterations"] + 1
        if position == 0 and iteration % self._every == 0:
            if self._scalars.get(_LOG_STEP, iteration) != iteration:
                self._close_log()  # It was waiting for a player that never moved.
            self._scalars = {_LOG_STEP: iteration}
        optimizer, groups = self._optimizers()[position], self._groups()
        first = sum(len(each.param_groups) for each in self._optimizers()[:position])
        players = range(first, first + len(optimizer.param_groups))
        waiting = [p for p in players if f"{_RESIDUAL_OF}{p}" not in self._scalars]
        fields = {
            player: list(field_of(optimizer, groups[player]))
            for player in (players if self._is_near_a_log() else waiting)
        }
        index = {param: i for i, param in enumerate(p for g in groups for p in g["params"])}
        field = {index[param]: value for pairs in fields.values() for param, value in pairs}
        self._field.update(field)
        if _LOG_STEP not in self._scalars:
            return
        if len(waiting) == len(players) and (angle := _angle(self._last_field, field)) is not None:
            suffix = f"/{self._player_names()[first]}" if position else ""
            self._scalars[self._tag("convergence/rotation_degrees") + suffix] = angle
        self._measure(optimizer, {player: fields[player] for player in waiting})

    def _measure(
        self, optimizer: Optimizer, fields: dict[int, list[tuple[Tensor, Tensor]]]
    ) -> None:
        """Measure the players that have a gradient. One of zeros counts only if all are zero."""
        groups, names = self._groups(), self._player_names()
        norms = {player: norm(value for _, value in pairs) for player, pairs in fields.items()}
        all_zero = len(fields) == len(optimizer.param_groups) and not any(norms.values())
        self._start += [[] for _ in range(len(groups) - len(self._start))]
        for player, pairs in fields.items():
            group = groups[player]
            if group["params"] and not (norms[player] != 0 or (pairs and all_zero)):
                continue
            self._scalars[f"gradient_norm/{names[player]}"] = norms[player]
            if "lr" in group:
                self._scalars[f"lr/{names[player]}"] = float(group["lr"])
            self._scalars[f"{_RESIDUAL_OF}{player}"] = residual_of(optimizer, group, pairs, 1.0)
            self._start[player] = [checkpoint.snapshot(param) for param in group["params"]]

    def _after_iteration(self, stages: int, position: int = 0) -> None:
        if position == 0:
            self._counts["iterations"] += 1
        iterations = self._counts["iterations"]
        if self._scalars or self._start:
            if position == 0 and iterations % self._every == 0:
                self._scalars[self._tag("cost/gradient_evaluations")] = self._counts["evaluations"]
                self._scalars[self._tag("cost/inner_steps")] = stages
            self._write_measured(self._optimizers()[position])
        is_needed = (iterations + 1) % self._every == 0 or _LOG_STEP in self._scalars
        self._last_field = {**self._last_field, **self._field} if is_needed else {}
        self._field = {}

    def _write_measured(self, optimizer: Optimizer) -> None:
        """Write what is known, now that this optimizer's players have moved."""
        own, groups = {id(group) for group in optimizer.param_groups}, self._groups()
        for name, group, start in zip(self._player_names(), groups, self._start, strict=False):
            if start and id(group) in own:
                pairs = zip(start, group["params"], strict=False)
                moves = (old.to(new.device).sub_(new) for old, new in pairs if _alike(old, new))
                self._scalars[f"step_length/{name}"] = norm(moves)
                start.clear()
        self._start = self._start if any(self._start) else []
        for tag in [tag for tag in self._scalars if not tag.startswith(_LOG_STEP)]:
            self._write(tag, self._scalars.pop(tag))
        if len(self._scalars) > len(groups) and not self._start:
            self._close_log()

    def _close_log(self) -> None:
        parts = [value for key, value in self._scalars.items() if key.startswith(_RESIDUAL_OF)]
        if parts:
            self._write(self._tag("convergence/residual"), residual := math.hypot(*parts))
            self._warn_if_diverging(residual)
        self._scalars = {}

    def _write(self, tag: str, value: float) -> None:
        if self._writer is None:
            return
        step = int(self._scalars.get(_LOG_STEP, self._counts["iterations"]))
        if self not in _monitors:
            self._avoid_the_charts_of_others(step)
        self._writer.add_scalar(tag + self._suffix, value, step)
        self._last_step = step

    def _avoid_the_charts_of_others(self, step: int) -> None:
        alike = [m for m in _monitors if m._writer is self._writer and m._name == self._name]
        _monitors.add(self)
        if any(other._last_step >= step for other in alike):
            self._suffix = f"/monitor{len(alike) + 1}"
            warnings.warn(
                f"another ConvergenceMonitor writes the same charts, so these end in "
                f"{self._suffix!r}; give one monitor a list of all the optimizers",
                RuntimeWarning,
                stacklevel=2,
            )

    def _warn_if_diverging(self, residual: float) -> None:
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

    def _player_names(self) -> list[str]:
        groups = self._groups()
        if self._name and len(groups) == 1:
            return [self._name]
        return [self._tag(str(g.get("name", f"player{i}"))) for i, g in enumerate(groups)]

    def _tag(self, tag: str) -> str:
        return f"{tag}/{self._name}" if self._name else tag


def _alike(old: Tensor, new: Tensor) -> bool:
    return not is_lazy(new) and old.shape == new.shape


def _angle(first: dict[int, Tensor], second: dict[int, Tensor]) -> float | None:
    """Return the angle in degrees, by the half-angle formula, which is accurate near 0 and 180."""
    shared = [i for i in sorted(first.keys() & second.keys()) if _alike(first[i], second[i])]
    first = {index: first[index].to(second[index]) for index in shared}
    a, b = (norm(field[index] for index in shared) for field in (first, second))
    if not 0 < a * b < math.inf:
        return None
    chord = norm((first[index] / a).sub_(second[index], alpha=1 / b) for index in shared)
    return math.degrees(2 * math.atan2(chord, math.sqrt(max(4 - chord**2, 0.0))))
