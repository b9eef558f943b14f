"""Solves an implicit step by Anderson's method, one gradient at a time, on flat vectors.

In the coordinates u = (w − z)/√P, with G = √P·F and n a subgradient of the prox's penalty, the step
is the zero of the residual u + G + n. A prox of step s·P splits any point v into u + s·n, so the
residual is a function of v without constraints, and each gradient gives one exact value of it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._kernels.secants import Secants, norm_on_device
from ..prox._base import VANISHING_STEP

# The prox of all parameters, for this share of their rates. It may overwrite its point.
SharedProx = Callable[[Tensor, float], Tensor]

VECTORS = 5  # that the loop keeps beside its secant pairs
FIRST_MOVE = 0.1  # the most that a probe moves before L is known, as a share of ‖z‖ or of 1
LONGER = 100.0  # than a probe that was lost in rounding
# The model's point is taken if it solves the step to this relative error, or cuts the field so far.
SOLVED, CUT = 0.1, 0.8
# A probe can double a linear residual. One that grows more shows that the model is out of date.
OUTDATED = 3.0
# The last probe is short, so that it tests the model's point: its residual may exceed the expected
# one by this factor, and this share of the first. The step then goes at most so much further.
LAST_PROBE, CONFIRMED, SLACK, BEYOND = 0.1, 1.2, 0.05, 0.5


@dataclass
class InnerLoop:
    """Tensors and numbers only, so that it can be saved."""

    vectors: Tensor  # the rows that `Stage` names, then the moves, then the changes
    reach: float = 1.0  # s, about 1/(1 + ηL), so that a probe changes the residual by its own size
    gradients: int = 0
    first: float = 0.0  # the size of the first residual, and of the one that the model expects
    expected: float = 0.0

    def restart(self, root: Tensor) -> None:
        """`root` is √P."""
        self.vectors[0], self.vectors[1:VECTORS], self.gradients = root, 0, 0


class Stage:
    """One gradient's part in the loop. It waits for the device once."""

    def __init__(self, loop: InnerLoop, origin: Tensor, prox: SharedProx | None) -> None:
        self._loop, self._origin, self._prox = loop, origin, prox
        self._root, self._probe, self._residual, self._normal, self._safe = loop.vectors[:VECTORS]
        moves, changes = loop.vectors[VECTORS:].tensor_split(2)
        self._secants = Secants(moves, changes, max(loop.gradients - 1, 0))

    def take(
        self, point: Tensor, field: Tensor, left: int, tol: float | None
    ) -> tuple[Tensor, bool]:
        """From the field at `point`: the next point, and whether that is the new iterate.

        `left` more gradients may follow.
        """
        loop, u = self._loop, self._scaled(point)
        pull = torch.addcmul(self._normal, self._root, field)
        residual, loop.gradients = u + pull, loop.gradients + 1
        if loop.gradients == 1:
            return self._begin(u, residual), not left
        self._exclude(u, pull)
        opening, expected = loop.gradients == 2, loop.expected
        if opening:  # the first point's subgradient is taken to be this one's
            self._probe.add_(self._normal, alpha=loop.reach)
            self._residual.add_(self._normal)
        v, size = torch.add(u, self._normal, alpha=loop.reach), norm_on_device(residual)
        move, change = v - self._probe, residual - self._residual
        self._secants.add(move, change, size > OUTDATED * expected)
        best, least = self._secants.minimise(v, residual)
        found, reach, first, loop.expected = torch.stack(
            [
                size,
                norm_on_device(move) / norm_on_device(change),
                norm_on_device(self._residual),
                norm_on_device(least),
            ]
        ).tolist()
        if opening:
            loop.first, earlier = first, loop.reach
            loop.reach = min(reach if reach > 0 else LONGER * earlier, 1.0)
            for each in v, best:
                each.add_(self._normal, alpha=loop.reach - earlier)
        elif self._prox is None and reach > 0:  # with a prox, the stored v depend on s
            loop.reach = min(loop.reach, reach)

        if tol is not None and found <= tol * loop.first:
            return self._placed(best), True
        if not left:
            share = (
                (BEYOND * norm_on_device(v) / norm_on_device(best - v))
                .nan_to_num_(1.0)
                .clamp_max_(1)
                .to(v)
            )
            confirmed = found <= CONFIRMED * expected + SLACK * loop.first
            return self._conclude(v.lerp(best, share), residual.lerp(least, share), confirmed), True
        direction = self._secants.direction(least, self._residual)
        self._probe.copy_(v)
        self._residual.copy_(residual)
        length = loop.reach * (LAST_PROBE if left == 1 else 1)
        return self._placed(best.sub_(direction, alpha=length)), False

    def _begin(self, u: Tensor, residual: Tensor) -> Tensor:
        loop = self._loop
        allowed = (
            FIRST_MOVE
            * norm_on_device(self._origin).clamp_min(1)
            / norm_on_device(residual * self._root)
        )
        loop.reach, loop.expected = min(loop.reach, *allowed[None].tolist()) or 1.0, torch.inf
        self._probe.copy_(u)
        self._residual.copy_(residual)
        return self._placed(torch.add(u, residual, alpha=-loop.reach))

    def _exclude(self, u: Tensor, pull: Tensor) -> None:
        """On a monotone problem each solution has ⟨G + n, u* − u⟩ ≤ 0. Projecting onto that side
        brings the safe point nearer to all of them (Solodov and Svaiter 1999)."""
        outward = pull / norm_on_device(pull).clamp_min(torch.finfo(pull.dtype).tiny)
        self._safe.addcmul_(outward, (outward @ (self._safe - u)).clamp_min_(0), value=-1)

    def _conclude(self, v: Tensor, residual: Tensor, confirmed: bool) -> Tensor:
        """The model's point if it pays, and else the safe one."""
        point = self._placed(v)
        u = self._scaled(point)
        solved = norm_on_device(residual) <= SOLVED * norm_on_device(u)
        cut = norm_on_device(residual - u) <= CUT * self._loop.first
        safe = torch.addcmul(self._origin, self._root, self._safe)
        safe = safe if self._prox is None else self._prox(safe, VANISHING_STEP)
        return torch.where((solved | cut) & confirmed, point, safe)

    def _placed(self, v: Tensor) -> Tensor:
        """The feasible point for v. Its subgradient is noted."""
        target = torch.addcmul(self._origin, self._root, v)
        if self._prox is None:
            return target
        point = self._prox(target.clone(), self._loop.reach)
        self._normal.copy_(self._per_root(target - point).div_(self._loop.reach))
        return point

    def _scaled(self, point: Tensor) -> Tensor:
        return self._per_root(point - self._origin)

    def _per_root(self, move: Tensor) -> Tensor:
        return move.div_(self._root).masked_fill_(self._root == 0, 0)
