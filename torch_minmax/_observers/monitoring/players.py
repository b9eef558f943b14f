"""The monitor's players: which parameter group each one is, its name, and when it last moved."""

from dataclasses import dataclass
from operator import is_

from torch import Tensor
from torch.optim import Optimizer

from ..._types import Group

# A log waits for a player for this many iterations, plus three times its longest wait so far.
_LEAST_PATIENCE = 10
# A player that comes back after more iterations than this had been frozen, and was not waiting for
# its turn. The original WGAN, for comparison, gives its critic up to 100 steps in a row.
_LONGEST_TURN = 200

# The attributes of a player that a state_dict holds as they are.
STORED = ("number", "is_alone", "evaluations", "due_since", "is_late", "longest_wait", "hook_step")


@dataclass(eq=False)
class Player:
    """One parameter group. Times are iterations of the monitor's first optimizer."""

    group: Group
    # Players are numbered as they appear, and keep their number when groups are added or removed.
    number: int
    # True if the group began as the only one under its name, so that the name alone identifies it.
    is_alone: bool = False
    # The number of this player's gradients that its optimizer has used.
    evaluations: int = 0
    # The time of the oldest log for which the player has not been measured, if there is one.
    due_since: int | None = None
    # True if another log has begun since then.
    is_late: bool = False
    # The longest time from a log to the player's next turn, or None before its first measurement.
    longest_wait: int | None = None
    # The parameters before the step, from a measurement until the end of that iteration.
    start: list[Tensor] | None = None
    # The step size at that measurement, if it is a user's hook that moves the group.
    hook_step: float | None = None

    def make_due(self, now: int) -> None:
        """Ask for a measurement at the player's next turn."""
        if self.due_since is None:
            self.due_since = now
        self.is_late = self.due_since < now

    def mark_measured(self, now: int) -> None:
        wait = 0 if self.due_since is None else now - self.due_since
        self.longest_wait = max(self.longest_wait or 0, wait if wait <= _LONGEST_TURN else 0)
        self.due_since, self.is_late = None, False

    def is_awaited(self, now: int) -> bool:
        """Return True if the player is being measured, or is due and still seems to take turns."""
        if self.due_since is None:
            return self.start is not None
        if not self.is_late:
            return True
        if self.longest_wait is None and not any(p.requires_grad for p in self.group["params"]):
            return False
        return now - self.due_since <= _LEAST_PATIENCE + 3 * (self.longest_wait or 0)


class Roster:
    """The players of several optimizers, which follows groups that are added or removed.

    Args:
        optimizers: each optimizer with its name, which is empty if the user gave none.
        name: the monitor's name, which is empty if it has none.
    """

    def __init__(self, optimizers: dict[Optimizer, str], name: str) -> None:
        self._optimizers, self._labels = list(optimizers), list(optimizers.values())
        self._name, self.next_number = name, 0
        self._players: list[list[Player]] = [[] for _ in optimizers]
        everyone = self.everyone()
        for label, players in zip(self._labels, self._players, strict=True):
            for player in players:
                player.is_alone = len(players if label else everyone) == 1

    def of(self, position: int) -> list[Player]:
        """Return a player for each of the present groups of one optimizer."""
        groups, known = self._optimizers[position].param_groups, self._players[position]
        if len(groups) != len(known) or not all(map(is_, groups, (p.group for p in known))):
            self._players[position] = self._matched(groups, known)
        return self._players[position]

    def everyone(self) -> list[Player]:
        return [player for position in range(len(self._players)) for player in self.of(position)]

    def names(self) -> dict[Player, str]:
        """Return each player's name. If several have the same, the later ones add their number."""
        wanted = {
            player: self._wanted_name(player, label)
            for position, label in enumerate(self._labels)
            for player in self.of(position)
        }
        names: dict[Player, str] = {}
        for player in sorted(wanted, key=lambda player: player.number):
            names[player] = wanted[player]
            while list(names.values()).count(names[player]) > 1:
                names[player] += f"/player{player.number}"
        return names

    def _wanted_name(self, player: Player, label: str) -> str:
        own = str(player.group.get("name", f"player{player.number}"))
        if player.is_alone and (label or self._name):
            own = ""
        return "/".join(part for part in (label, own, self._name) if part)

    def _matched(self, groups: list[Group], known: list[Player]) -> list[Player]:
        """Find each group's player. A stock optimizer replaces its groups to load a state."""
        unmatched = list(known)
        found: list[Player | None] = []
        for group in groups:
            found.append(next((p for p in unmatched if _is_same(p.group, group)), None))
            unmatched = [player for player in unmatched if player is not found[-1]]
        players = []
        for index, (group, player) in enumerate(zip(groups, found, strict=True)):
            if player is None and len(groups) == len(known) and known[index] in unmatched:
                player = known[index]  # A framework has replaced the parameters as well.
            if player is None:
                player, self.next_number = Player(group, self.next_number), self.next_number + 1
            player.group = group
            players.append(player)
        return players


def _is_same(old: Group, new: Group) -> bool:
    return old is new or not set(old["params"][:1]).isdisjoint(new["params"])
