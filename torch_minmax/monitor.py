"""Convergence diagnostics for TensorBoard."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from torch import Tensor, nn
from torch.optim import Optimizer

from . import _checks as checks
from ._engine import checkpoint
from ._interop.sharding import norm
from ._interop.torch_calls import refuse_capture
from ._observers.base import Companion, description_of, method_of
from ._observers.monitoring import multiplier_charts
from ._observers.monitoring.arguments import sort_players
from ._observers.monitoring.charts import Charts
from ._observers.monitoring.players import Player, Roster
from ._observers.monitoring.progress import Log, Progress
from ._observers.monitoring.rotation import alike, degrees
from ._observers.residual import field_of, residual_of

__all__ = ["ConvergenceMonitor"]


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
    player. Players that take turns are each measured at their next turn, and the residual is
    written once all have had theirs; one that has stopped moving is left out. Between logs the
    monitor only counts.

    | Chart | Shows |
    |---|---|
    | `convergence/log10_residual` | the next chart's logarithm, on which runs compare at a glance |
    | `convergence/residual` | `metrics.residual` of all the optimizers, before they move |
    | `convergence/rotation_degrees` | the angle between two successive gradients of all players |
    | `convergence/rotation_degrees/` | the same for each optimizer, if there are several |
    | `cost/gradient_evaluations`, `cost/inner_steps` | the gradients so far, and in one iteration |
    | `gradient_norm/`, `step_length/`, `lr/` | these, for each player |
    | `multiplier/`, `violation/` | each of up to four multipliers, or else their mean and largest |

    With `axis="iterations"`, `cost/gradient_evaluations` is the sum over all the optimizers.

    The warning comes if the residual is not finite, has grown 10,000-fold, or has grown tenfold
    while rising at ten logs in a row.

    Args:
        optimizer: one optimizer, a list, or a mapping such as `{"generator": optimizer_g,
            "limits": multipliers}`, with our optimizers, stock ones and `Multipliers`. A player's
            charts are named by its key, or by its group's `"name"`, or else `player0`, `player1`
            and so on. Several groups under one key have both, as in `generator/biases`.
        writer: a `SummaryWriter`, or anything with its `add_scalar`. Under FSDP2 every rank needs
            a monitor, since norms are global; give None on the ranks that should not write.
        every: the number of the first optimizer's iterations between two logs, on either axis.
        name: a suffix for all charts, which tells several monitors on one writer apart.
        axis: what the charts' step counts. `"iterations"` are those of the first optimizer.
            `"evaluations"` are the gradients that each player has used, so that methods compare at
            equal cost. If some players move more often than others, the largest count is taken.

    Examples:
        >>> from unittest.mock import Mock
        >>> x, writer = torch.ones(1, requires_grad=True), Mock()  # in place of a SummaryWriter
        >>> optimizer = OptimisticGDA([x], lr=0.1)
        >>> monitor = ConvergenceMonitor({"model": optimizer}, writer, every=1)
        >>> x.square().sum().backward()
        >>> optimizer.step()
        >>> writer.add_scalar.assert_any_call("gradient_norm/model", 2.0, 1)
    """

    _strong_reference = True
    writer = every = name = axis = checks.FixedOption()

    def __init__(
        self,
        optimizer: Optimizer
        | Iterable[Optimizer | nn.Module]
        | Mapping[str, Optimizer | nn.Module],
        writer: Any,
        every: int = 100,
        *,
        name: str = "",
        axis: Literal["iterations", "evaluations"] = "iterations",
    ) -> None:
        checks.writer(writer)
        self._every = checks.integer("every", every, at_least=1)
        if axis not in ("iterations", "evaluations"):
            raise ValueError(f'axis must be "iterations" or "evaluations", got {axis!r}')
        optimizers, self._multipliers = sort_players(optimizer)
        self._charts = Charts(writer, name)
        self._progress = Progress(Roster(optimizers, name), len(optimizers), axis == "evaluations")
        first, *further = optimizers
        super().__init__(first)
        self._further = tuple(
            _FurtherOptimizer(each, self, position) for position, each in enumerate(further, 1)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_progress" not in state:  # This is a pickle of a release without `axis`.
            further = state.setdefault("_further", ())
            optimizers = dict.fromkeys([state["_optimizer"], *(f._optimizer for f in further)], "")
            progress = Progress(Roster(optimizers, state["_name"]), len(optimizers), False)
            keys = "trend", "last_field", "field", "start", "scalars"
            saved = {key: state.pop(f"_{key}") for key in keys} | state.pop("_counts")
            progress.load_state_dict({**checkpoint.header("ConvergenceMonitor"), **saved})
            charts = Charts(state.pop("_writer"), state.pop("_name"), state.pop("_suffix", ""))
            state.update(_progress=progress, _charts=charts, _multipliers={})
        super().__setstate__(state)

    def state_dict(self) -> dict[str, Any]:
        """Return the counters, the residual's trend, and what is held for the logs in progress."""
        return self._progress.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a saved state, so that the charts go on where they stopped."""
        self._progress.load_state_dict(state_dict)

    def _optimizer_at(self, position: int) -> Optimizer:
        return self._further[position - 1]._optimizer if position else self._optimizer

    # Before the players move.

    def _before_stage(self, stage: int, position: int = 0) -> None:
        refuse_capture("a step that ConvergenceMonitor follows", "use metrics.residual outside it")
        progress = self._progress
        progress.evaluations += 1
        iteration = progress.iterations + 1
        # The angle at a log also needs the field of the iteration before it.
        is_near_a_log = -iteration % self._every <= 1
        progress.is_busy |= is_near_a_log
        if not (progress.is_busy or progress.counts_players):
            return

        optimizer = self._optimizer_at(position)
        moves_at = description_of(optimizer).moves_at
        moving = [p for p in progress.roster.of(position) if moves_at(p.group, stage)]
        for player in moving:
            player.evaluations += any(param.grad is not None for param in player.group["params"])
        if not progress.is_busy:
            return
        if position == 0 and stage == 0 and iteration % self._every == 0:
            self._open_log(iteration)
        # A player is measured at its first move in an iteration, when it is still at the iterate.
        fresh = [p for p in moving if not any(moves_at(p.group, s) for s in range(stage))]
        due = [player for player in fresh if player.due_since is not None]
        fields = {p: list(field_of(optimizer, p.group)) for p in (fresh if is_near_a_log else due)}
        for pairs in fields.values():
            progress.rotations[position].field.update(pairs)
        if due:
            self._measure(optimizer, {player: fields[player] for player in due}, due == fresh)

    def _open_log(self, iteration: int) -> None:
        progress = self._progress
        # A log without a step belongs to an earlier attempt at this iteration, which was abandoned.
        progress.logs = [log for log in progress.logs if log.step is not None] + [Log(iteration)]
        for player in progress.roster.everyone():
            player.make_due(iteration)

    def _measure(
        self, optimizer: Optimizer, fields: dict[Player, list[tuple[Tensor, Tensor]]], are_all: bool
    ) -> None:
        """Measure those of the due players whose turn it is.

        A gradient of zeros is what `zero_grad(set_to_none=False)` leaves between a player's turns.
        So it counts only if `fields` holds all players that could move, and all have zeros.
        """
        progress = self._progress
        norms = {player: norm(value for _, value in pairs) for player, pairs in fields.items()}
        all_zero = are_all and not any(norms.values())
        for player, pairs in fields.items():
            group, hook_step = player.group, description_of(optimizer).hook_step(player.group)
            has_gradient = not group["params"] or norms[player] != 0 or (pairs and all_zero)
            if not has_gradient and hook_step is None:
                continue
            name, player.hook_step = progress.roster.names()[player], hook_step
            if pairs or hook_step is None:
                progress.scalars[f"gradient_norm/{name}"] = norms[player]
            if "lr" in group:
                progress.scalars[f"lr/{name}"] = float(group["lr"])
            if hook_step is None:
                progress.add_residual(player, residual_of(optimizer, group, pairs, 1.0))
            player.start = [checkpoint.snapshot(param) for param in group["params"]]
            player.mark_measured(progress.iterations + 1)

    # After they have moved.

    def _after_iteration(self, stages: int, position: int = 0) -> None:
        progress = self._progress
        progress.iterations += position == 0
        if not progress.is_busy:
            return
        if position == 0 and progress.logs and progress.logs[-1].step is None:
            self._end_logged_iteration(stages)
        players = progress.roster.of(position)
        if any(player.start is not None for player in players):
            self._measure_moves(players, position)
        if progress.scalars or progress.logs:
            self._write_what_is_complete()
        now = progress.iterations
        is_needed = (now + 1) % self._every == 0 or any(p.is_awaited(now) for p in players)
        progress.rotations[position].end_iteration(keep=is_needed)
        progress.is_busy = progress.has_work_left()

    def _end_logged_iteration(self, stages: int) -> None:
        """Give the newest log its place on the axis, and note the charts that are no player's."""
        progress, tag = self._progress, self._charts.tag
        progress.step = progress.iterations
        if progress.counts_players:
            progress.step = max(player.evaluations for player in progress.roster.everyone())
        progress.logs[-1].step = progress.step
        cost = progress.step if progress.counts_players else progress.evaluations
        progress.scalars[tag("cost/gradient_evaluations")] = cost
        progress.scalars[tag("cost/inner_steps")] = stages
        for name, multipliers in self._multipliers.items():
            progress.scalars.update(multiplier_charts.charts_of(tag(name), multipliers))

    def _measure_moves(self, players: list[Player], position: int) -> None:
        """Note the step lengths of one optimizer's measured players, and its field's rotation."""
        progress, names = self._progress, self._progress.roster.names()
        is_first_turn = all(p.start is not None or p.due_since is not None for p in players)
        if is_first_turn:
            turn = progress.rotations[position].turn()
            for log in progress.logs:
                log.turns.setdefault(position, turn)
            if self._further and (angle := degrees([turn])) is not None:
                tag = self._charts.tag("convergence/rotation_degrees")
                progress.scalars[f"{tag}/{names[players[0]]}"] = angle
        for player in players:
            if player.start:
                pairs = zip(player.start, player.group["params"], strict=False)
                moves = (old.to(new.device).sub_(new) for old, new in pairs if alike(old, new))
                progress.scalars[f"step_length/{names[player]}"] = length = norm(moves)
                # A hook may have a state, so it is not called again. Its own step shows how far the
                # group is from a fixed point, with whatever constraints the hook holds.
                if player.hook_step:
                    progress.add_residual(player, length / player.hook_step)
            player.start = None

    def _write_what_is_complete(self) -> None:
        progress = self._progress
        if progress.logs and progress.logs[-1].step is None:
            return
        for tag in list(progress.scalars):
            self._charts.write(tag, progress.scalars.pop(tag), progress.step)
        awaited = [
            p.number for p in progress.roster.everyone() if p.is_awaited(progress.iterations)
        ]
        while progress.logs and all(number in progress.logs[0].residuals for number in awaited):
            self._write_residual(progress.logs.pop(0))

    def _write_residual(self, log: Log) -> None:
        if not log.residuals or log.step is None:
            return
        residual, trend = math.hypot(*log.residuals.values()), self._progress.trend
        for tag, value in ("log10_residual", trend.log10(residual)), ("residual", residual):
            self._charts.write(self._charts.tag(f"convergence/{tag}"), value, log.step)
        if (angle := degrees(log.turns.values())) is not None:
            self._charts.write(self._charts.tag("convergence/rotation_degrees"), angle, log.step)
        if evidence := trend.add(residual, len(log.residuals)):
            method = type(method_of(self._optimizer) or self._optimizer).__name__
            warnings.warn(
                f"the run is diverging: {evidence} by iteration {log.iteration} "
                f"({', '.join([method, *self._charts.run_names()])}); lower lr, and check that "
                "maximize is set for the ascending player alone",
                RuntimeWarning,
                stacklevel=2,
            )
