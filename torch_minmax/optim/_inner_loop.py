"""Solves the equation of an implicit step by Anderson's method, one gradient at a time.

The step is z⁺ = z − P·F(z⁺), with a prox if there is one. In the coordinates u = (w − z)/√P, with
G = √P·F and n a subgradient of the prox's penalty, z⁺ is the zero of the residual u + G + n. A prox
with step s·P splits any point v into u + s·n. So the residual is a function of v alone, without
constraints, and each gradient gives one exact value of it.

The loop rarely solves the equation exactly. If its point is not good enough, the step falls back on
a projection that is provably safe on monotone games (Solodov and Svaiter 1999).
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._kernels.secants import Secants, norm_on_device
from ..prox._base import VANISHING_STEP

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
# It is also good enough if the error of the equation is this share of the step.
SOLVED_ERROR = 0.1
# A probe can at most double a linear residual. Growth by this factor shows an outdated model.
OUTDATED_GROWTH = 3.0
# The last probe is this much shorter than the others, so that it tests the model's point.
LAST_PROBE = 0.1
# The test passes if the residual is at most this multiple of the predicted one,
CONFIRMED_RATIO = 1.2
# plus this share of the first residual.
CONFIRMED_SLACK = 0.05
# The step then ends at most this share of its length beyond that last probe.
EXTRAPOLATION = 0.5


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
    as_predicted: float  # the norm that the previous model predicted for `residual`


class AndersonStep:
    """Processes one gradient of the inner loop. It waits for the device once."""

    def __init__(self, loop: LoopState, origin: Tensor, prox: SharedProx | None) -> None:
        self._loop, self._origin, self._prox = loop, origin, prox
        # √P, the previous probe and its residual, the subgradient n, and the fallback point.
        self._root, self._probe, self._residual, self._normal, self._safe = loop.vectors[:VECTORS]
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
            self._project_onto_halfspace(u, force)
            fit = self._add_pair(u, u + force)
            converged = tol is not None and fit.residual_norm <= tol * loop.first_residual
            finished = converged or not left
            result = self._conclude(fit, converged) if finished else self._next_probe(fit, left)
        # At the solution the differences underflow, and the model gives NaN from finite gradients.
        has_failed = ~result.isfinite().all() & (field * self._root).isfinite().all()
        return torch.where(has_failed, self._origin, result), finished

    def _first_probe(self, u: Tensor, residual: Tensor) -> Tensor:
        loop, size = self._loop, norm_on_device(self._origin).clamp_min(1)
        (allowed,) = (FIRST_MOVE * size / norm_on_device(residual * self._root))[None].tolist()
        loop.probe_step, loop.predicted_residual = min(loop.probe_step, allowed) or 1.0, torch.inf
        self._probe.copy_(u)
        self._residual.copy_(residual)
        return self._feasible(torch.add(u, residual, alpha=-loop.probe_step))

    def _project_onto_halfspace(self, u: Tensor, force: Tensor) -> None:
        """Move the fallback point nearer to all solutions.

        On a monotone problem, every solution u* lies in the half-space ⟨G + n, u* − u⟩ ≤ 0.
        """
        outward = force / norm_on_device(force).clamp_min(torch.finfo(force.dtype).tiny)
        self._safe.addcmul_(outward, (outward @ (self._safe - u)).clamp_min_(0), value=-1)

    def _add_pair(self, u: Tensor, residual: Tensor) -> Fit:
        """Add the new secant pair, and minimise the model's residual."""
        loop = self._loop
        step, predicted = loop.probe_step, loop.predicted_residual
        is_first_pair = loop.gradients == 2
        if is_first_pair:  # The first point's subgradient is unknown, and taken to be this one's.
            self._probe.add_(self._normal, alpha=step)
            self._residual.add_(self._normal)
        v = torch.add(u, self._normal, alpha=step)
        move, change = v - self._probe, residual - self._residual
        self._secants.add(move, change, norm_on_device(residual) > OUTDATED_GROWTH * predicted)
        best, least = self._secants.minimise(v, residual)
        norms = [norm_on_device(each) for each in (residual, least, self._residual)]
        norms.append(norm_on_device(move) / norm_on_device(change))
        residual_norm, loop.predicted_residual, previous, measured = torch.stack(norms).tolist()
        if is_first_pair:
            loop.first_residual = previous
            loop.probe_step = min(measured if measured > 0 else PROBE_GROWTH * step, 1.0)
            for each in v, best:
                each.add_(self._normal, alpha=loop.probe_step - step)
        elif self._prox is None and measured > 0:  # With a prox, the stored v depend on the step.
            loop.probe_step = min(loop.probe_step, measured)
        return Fit(v, residual, best, least, residual_norm, predicted)

    def _next_probe(self, fit: Fit, left: int) -> Tensor:
        direction = self._secants.direction(fit.least, self._residual)
        if left == 1:
            direction.mul_(LAST_PROBE)
        self._probe.copy_(fit.v)
        self._residual.copy_(fit.residual)
        return self._feasible(fit.best.sub_(direction, alpha=self._loop.probe_step))

    def _conclude(self, fit: Fit, converged: bool) -> Tensor:
        """Return the new iterate: the model's point if it is good enough, else the fallback."""
        first, v, residual = self._loop.first_residual, fit.best, fit.least
        allowed = CONFIRMED_RATIO * fit.as_predicted + CONFIRMED_SLACK * first
        is_confirmed = converged or fit.residual_norm <= allowed
        if not converged:
            share = EXTRAPOLATION * norm_on_device(fit.v) / norm_on_device(fit.best - fit.v)
            share = share.nan_to_num_(1.0).clamp_max_(1).to(v)
            v, residual = fit.v.lerp(v, share), fit.residual.lerp(residual, share)
        point = self._feasible(v)
        u = self._scaled(point)
        is_solved = (norm_on_device(residual) <= SOLVED_ERROR * norm_on_device(u)) & is_confirmed
        cuts_field = (norm_on_device(residual - u) <= FIELD_DECREASE * first) & is_confirmed
        if converged or self._loop.gradients < LEAST_GRADIENTS:
            # The model may not know a rotation yet. Its point is then close to that of gradient
            # descent-ascent, which spirals out. The extra-gradient step from that point does not.
            is_taken, fallback = cuts_field, torch.where(is_solved, u - residual, self._safe)
        else:
            is_taken, fallback = cuts_field | is_solved, self._safe
        fallback = torch.addcmul(self._origin, self._root, fallback)
        if self._prox is not None:
            fallback = self._prox(fallback, VANISHING_STEP)
        return torch.where(is_taken, point, fallback)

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
