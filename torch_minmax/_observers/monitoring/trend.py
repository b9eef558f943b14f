"""Follows the residual from log to log, to tell when a run diverges."""

import math
from dataclasses import dataclass

# A run is diverging if its residual has grown by this factor,
_BLOW_UP = 1e4
# or by this one while it rose at so many logs in a row.
_STEADY_GROWTH = 10.0
_STEADY_LOGS = 10
# A residual of exactly zero is charted at this value, or at the lowest one so far if that is lower.
_IN_PLACE_OF_ZERO = 1e-16


@dataclass
class Trend:
    """What is remembered of the residuals so far."""

    first: float = 0.0
    last: float = 0.0
    lowest: float = _IN_PLACE_OF_ZERO
    # The number of logs in a row at which the residual rose, and its value before them.
    rises: int = 0
    rise_from: float = 0.0
    # The largest number of players that one residual has included.
    most_players: int = 0
    warned: bool = False

    def log10(self, residual: float) -> float:
        """Return the residual's logarithm, which is finite also for a residual of zero."""
        return math.log10(residual or self.lowest)

    def add(self, residual: float, players: int) -> str | None:
        """Take the next residual. The first time that the run diverges, return the evidence."""
        if 0 < self.most_players < players:  # The earlier residuals lack a player that has joined.
            self.first = self.last = 0.0
        self.most_players = max(self.most_players, players)
        self.first = self.first or residual
        if 0 < residual < self.lowest:
            self.lowest = residual
        if 0 < self.last < residual:
            self.rises += 1
        else:
            self.rises, self.rise_from = 0, residual
        self.last = residual
        is_steady = self.rises >= _STEADY_LOGS and residual > _STEADY_GROWTH * self.rise_from
        is_finite = math.isfinite(residual)
        if self.warned or (is_finite and not is_steady and residual <= _BLOW_UP * self.first):
            return None
        self.warned = True
        if not is_finite:
            return f"the residual is {residual}"
        low = self.rise_from if is_steady else self.first
        return f"the residual rose from {low:.3g} to {residual:.3g}"
