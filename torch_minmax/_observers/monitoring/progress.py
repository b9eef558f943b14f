"""All that changes as a monitor runs, and its form in a state_dict."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from typing import Any

from torch import Tensor

from ..._engine import checkpoint
from .players import STORED, Player, Roster
from .rotation import Rotation, Turn
from .trend import Trend

_KEYS = ("iterations", "evaluations", "trend", "last_field", "field", "start", "scalars")
# A state without "logs" has its one open log among the "scalars", under keys that begin like this.
_OPEN_LOG = "open log"


@dataclass
class Log:
    """A residual that is being collected, from players that may take turns."""

    iteration: int
    # Its place on the charts' axis, which is None until that iteration has ended.
    step: int | None = None
    # The residual of each player that has been measured, by the player's number.
    residuals: dict[int, float] = field(default_factory=dict)
    # How the field of each optimizer has turned, by the optimizer's position.
    turns: dict[int, Turn] = field(default_factory=dict)


class Progress:
    """The counters, the open logs, and the tensors that are kept for them."""

    def __init__(self, roster: Roster, optimizers: int, counts_players: bool) -> None:
        self.roster, self.trend = roster, Trend()
        # True if each player's gradients are counted at every step, and not only near a log.
        self.counts_players = counts_players
        # False between logs, when a step needs no more than to be counted.
        self.is_busy = False
        # The first optimizer's iterations, and the gradients that all the optimizers have used.
        self.iterations = self.evaluations = 0
        self.rotations = [Rotation() for _ in range(optimizers)]
        self.logs: list[Log] = []
        # The step of the newest log whose iteration has ended, and the charts that wait for it.
        self.step = 0
        self.scalars: dict[str, float] = {}

    def has_work_left(self) -> bool:
        """Return True if something is still to be measured, written or freed."""
        return (
            bool(self.logs or self.scalars)
            or any(rotation.field or rotation.last_field for rotation in self.rotations)
            or any(p.due_since is not None or p.start is not None for p in self.roster.everyone())
        )

    def add_residual(self, player: Player, residual: float) -> None:
        """Give a player's residual to each open log that has none of that player."""
        for log in self.logs:
            log.residuals.setdefault(player.number, residual)

    def state_dict(self) -> dict[str, Any]:
        players, owners = self.roster.everyone(), self._owners()
        entries = [{key: getattr(player, key) for key in STORED} for player in players]
        for entry in [] if self.counts_players else entries:  # A resumed run may change its axis.
            entry["evaluations"] = self.evaluations // len(self.rotations)

        def by_index(name: str) -> dict[int, Tensor]:
            fields = ((getattr(rotation, name), param) for rotation, param in owners)
            return {i: field[param] for i, (field, param) in enumerate(fields) if param in field}

        return {
            **checkpoint.header("ConvergenceMonitor"),
            "iterations": self.iterations,
            "evaluations": self.evaluations,
            "trend": asdict(self.trend),
            "last_field": by_index("last_field"),
            "field": by_index("field"),
            "start": [list(player.start or []) for player in players],
            "scalars": dict(self.scalars),
            "step": self.step,
            "logs": [asdict(log) for log in self.logs],
            "players": entries,
        }

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        """Load a copy of a saved state. An error changes nothing."""
        checkpoint.check_header(saved, "ConvergenceMonitor", _KEYS)
        players, owners = self.roster.everyone(), self._owners()
        if "logs" not in saved:
            saved = _with_logs(saved, players, len(self.rotations))
        fields = {name: _restored(saved[name], owners) for name in ("last_field", "field")}
        starts = list(map(_restored_start, saved["start"], players))
        logs = [Log(**deepcopy(log)) for log in saved["logs"]]
        self.trend, self.logs = Trend(**saved["trend"]), logs

        self.iterations, self.evaluations = int(saved["iterations"]), int(saved["evaluations"])
        self.step, self.scalars = saved["step"], dict(saved["scalars"])
        self.is_busy = True
        for rotation in self.rotations:
            rotation.end_iteration(keep=False)
        for name, tensors in fields.items():
            for index, tensor in tensors.items():
                rotation, param = owners[index]
                getattr(rotation, name)[param] = tensor
        for index, player in enumerate(players):
            player.start = starts[index] if index < len(starts) else None
        # With other groups than were saved, there is no telling which player was which.
        if len(saved["players"]) == len(players):
            for player, entry in zip(players, saved["players"], strict=True):
                vars(player).update(entry)
            self.roster.next_number = 1 + max((player.number for player in players), default=-1)
        else:
            self.logs = []
            for player in players:
                player.evaluations = max((e["evaluations"] for e in saved["players"]), default=0)

    def _owners(self) -> list[tuple[Rotation, Tensor]]:
        """Return all parameters in the order of their indices, each with its optimizer's fields."""
        return [
            (rotation, param)
            for position, rotation in enumerate(self.rotations)
            for player in self.roster.of(position)
            for param in player.group["params"]
        ]


def _restored(saved: dict[int, Tensor], owners: list[tuple[Rotation, Tensor]]) -> dict[int, Tensor]:
    params = [owners[index][1] for index in saved if index < len(owners)]
    tensors = checkpoint.restored_buffers(list(saved.values()), params)
    return {index: tensors[i] for i, index in enumerate(saved) if i in tensors}


def _restored_start(saved: list[Tensor], player: Player) -> list[Tensor] | None:
    if not saved:
        return None
    tensors = checkpoint.restored_buffers(saved, player.group["params"])
    return [tensors.get(index, old) for index, old in enumerate(saved)]


def _with_logs(saved: Mapping[str, Any], players: list[Player], optimizers: int) -> dict[str, Any]:
    """Convert the state of a release that kept at most one log open, and nothing for a player."""
    scalars, logs = dict(saved["scalars"]), []
    iteration = scalars.pop(_OPEN_LOG, None)
    keys = [key for key in scalars if key.startswith(_OPEN_LOG)]
    residuals = {int(key.rpartition("/")[2]): scalars.pop(key) for key in keys}
    if iteration is not None:
        step = iteration if iteration <= saved["iterations"] else None
        logs.append(asdict(Log(iteration, step, residuals)))
    entries = [
        {
            "evaluations": saved["evaluations"] // optimizers,
            "due_since": None if player.number in residuals else iteration,
        }
        for player in players
    ]
    step = min(iteration or saved["iterations"], saved["iterations"])
    return {**saved, "scalars": scalars, "step": step, "logs": logs, "players": entries}
