"""Solves the equation of an implicit step by Anderson's method, one gradient at a time.

The step is z⁺ = z − P·F(z⁺), with a prox if there is one. In the coordinates u = (w − z)/√P, with
G = √P·F and n a subgradient of the prox's penalty, z⁺ is the zero of the residual u + G + n. A prox
with step s·P splits any point v into u + s·n. So the residual is a function of v alone, without
constraints, and each gradient gives one exact value of it.

The inner loop rarely solves the equation exactly. What is then done depends on the kind of game,
and is left to the subclasses in `_safeguards.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._kernels.secants import Secants, norm_on_device

# The prox of all parameters, for a given share of their rates. It may overwrite its point.
SharedProx = Callable[[Tensor, float], Tensor]

# The number of vectors that the loop keeps besides its secant pairs.
VECTORS = 5
# Among them, the row of the subgradient n.
NORMAL_ROW = 3
# Before the Lipschitz constant is known, a probe moves by at most this share of max(‖z‖, 1).
FIRST_MOVE = 0.1
# After a probe that was too short to change anything, the next is longer by this factor.
PROBE_GROWTH = 100.0
# The gradients that the model needs in order to capture a rotation in a plane.
LEAST_GRADIENTS = 4
# The model's point is good enough if it cuts the norm of the field to this share.
FIELD_DECREASE = 0.8


@dataclass
class LoopState:
    """What the loop keeps between two gradients."""

    vectors: Tensor  # the rows that `AndersonStep` names, then the secant pairs Δv and Δr
    # The step s of a probe, about 1/(1 + ηL), with which it changes the residual by its own size.
    probe_step: float = 1.0
    gradients: int = 0
    first_residual: float = 0.0
    predicted_residual: float = 0.0

    def restart(self, root_of_steps: Tensor) -> None:
        self.vectors[0], self.vectors[1:VECTORS], self.gradients = root_of_steps, 0, 0


# The key in a `state_dict` of each field of `LoopState`. These cannot change.
STORED_KEYS = {
    "vectors": "vectors",
    "probe_step": "reach",
    "gradients": "gradients",
    "first_residual": "first",
    "predicted_residual": "expected",
}


@dataclass
class Fit:
    """The latest probe v, and the point at which the secant model predicts the least residual."""

    v: Tensor
    residual: Tensor
    best: Tensor
    least: Tensor
    residual_norm: float
    least_norm: float
    best_norm: float
    field_norm: float  # the norm of G + n that the model predicts at `best`
    as_predicted: float  # the norm that the previous model predicted for `residual`


class AndersonStep:
    """Processes one gradient of the inner loop. It waits for the device once."""

    def __init__(self, loop: LoopState, origin: Tensor, prox: SharedProx | None) -> None:
        self._loop, self._origin, self._prox = loop, origin, prox
        # √P, the previous probe and its residual, the subgradient n, and a row for the subclass.
        self._root, self._probe, self._residual, self._normal, self._extra = loop.vectors[:VECTORS]
        moves, changes = loop.vectors[VECTORS:].tensor_split(2)
        self._secants = Secants(moves, changes, max(loop.gradients - 1, 0))

    def take(
        self, point: Tensor, field: Tensor, left: int, tol: float | None
    ) -> tuple[Tensor, bool]:
        """Return the next point, and whether it is the new iterate.

        `field` is F at `point`, and `left` more gradients may follow.
        """
        loop, u = self._loop, self._scaled(point)
        force = torch.addcmul(self._normal, self._root, field)
        loop.gradients += 1
        if loop.gradients == 1:
            result, finished = self._first_probe(u, u + force), not left
        else:
            fit = self._fit(u, force)
            converged = tol is not None and fit.residual_norm <= tol * loop.first_residual
            finished = converged or not left
            result = self._conclude(fit, converged) if finished else self._next_probe(fit, left)
        # At the solution the differences underflow, and the model gives NaN from finite gradients.
        has_failed = ~result.isfinite().all() & (field * self._root).isfinite().all()
        return torch.where(has_failed, self._origin, result), finished

    # What a subclass decides.

    def _fit(self, u: Tensor, force: Tensor) -> Fit:
        """Add the new secant pair, and minimise the model."""
        return self._add_pair(u, u + force, outdated=False)

    def _direction(self, fit: Fit, left: int) -> Tensor:
        """Return the direction of the next probe, from the model's best point."""
        raise NotImplementedError

    def _conclude(self, fit: Fit, converged: bool) -> Tensor:
        """Return the new iterate."""
        raise NotImplementedError

    def _later_probe_step(self, measured: float) -> float:
        """Return the probe step, after a later secant pair has measured 1/(1 + ηL) anew."""
        return self._loop.probe_step

    # The loop.

    def _first_probe(self, u: Tensor, residual: Tensor) -> Tensor:
        loop, size = self._loop, norm_on_device(self._origin).clamp_min(1)
        (allowed,) = (FIRST_MOVE * size / norm_on_device(residual * self._root))[None].tolist()
        loop.probe_step, loop.predicted_residual = min(loop.probe_step, allowed) or 1.0, torch.inf
        self._probe.copy_(u)
        self._residual.copy_(residual)
        return self._feasible(torch.add(u, residual, alpha=-loop.probe_step))

    def _add_pair(self, u: Tensor, residual: Tensor, outdated: Tensor | bool) -> Fit:
        loop = self._loop
        is_first_pair, step, predicted = (
            loop.gradients == 2,
            loop.probe_step,
            loop.predicted_residual,
        )
        if is_first_pair:  # The first point's subgradient is unknown, and taken to be this one's.
            self._probe.add_(self._normal, alpha=step)
            self._residual.add_(self._normal)
        v = torch.add(u, self._normal, alpha=step)
        move, change = v - self._probe, residual - self._residual
        self._secants.add(move, change, outdated)
        best, least = self._secants.minimise(v, residual)
        vectors = residual, least, best, least - best, self._residual
        ratio = norm_on_device(move) / norm_on_device(change)
        *norms, previous, measured = torch.stack([*map(norm_on_device, vectors), ratio]).tolist()
        loop.predicted_residual = norms[1]
        if is_first_pair:
            loop.first_residual = previous
            loop.probe_step = min(measured if measured > 0 else PROBE_GROWTH * step, 1.0)
            for each in v, best:
                each.add_(self._normal, alpha=loop.probe_step - step)
        elif self._prox is None and measured > 0:  # With a prox, the stored v depend on the step.
            loop.probe_step = self._later_probe_step(measured)
        return Fit(v, residual, best, least, *norms, predicted)  # type: ignore[call-arg]

    def _may_spiral(self, converged: bool) -> bool:
        """Return True if the loop has ended too early for the model to know a rotation.

        The model's point is then close to that of gradient descent-ascent, which spirals out. The
        extra-gradient step −(G + n) from that point does not.
        """
        return converged or self._loop.gradients < LEAST_GRADIENTS

    def _next_probe(self, fit: Fit, left: int) -> Tensor:
        direction = self._direction(fit, left)
        self._probe.copy_(fit.v)
        self._residual.copy_(fit.residual)
        return self._feasible(fit.best.sub_(direction, alpha=self._loop.probe_step))

    def _feasible(self, v: Tensor) -> Tensor:
        """Return the feasible point that belongs to v, and store its subgradient."""
        target = torch.addcmul(self._origin, self._root, v)
        if self._prox is None:
            return target
        point = self._prox(target.clone(), self._loop.probe_step)
        self._normal.copy_(self._over_root(target - point).div_(self._loop.probe_step))
        return point

    def _scaled(self, point: Tensor) -> Tensor:
        return self._over_root(point - self._origin)

    def _over_root(self, move: Tensor) -> Tensor:
        return move.div_(self._root).masked_fill_(self._root == 0, 0)
