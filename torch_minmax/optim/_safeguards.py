"""Two ways to end an implicit step whose equation is only roughly solved.

`MonotoneStep` falls back on a projection that is provably safe on monotone games. On networks that
projection can throw the iterate far off, so `NetworkStep` falls back on a smaller rate instead.
"""

import torch
from torch import Tensor

from .._kernels.secants import norm_on_device
from ..prox._base import VANISHING_STEP
from ._inner_loop import FIELD_DECREASE, AndersonStep, Fit

# MonotoneStep takes the equation as solved once its error is this share of the step.
MONOTONE_ERROR = 0.1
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

# NetworkStep takes the equation as solved once its error is this share of the step,
NETWORK_ERROR = 0.3
# and the equation of a smaller rate at this share. Any share below 1 makes progress on a monotone
# game (Solodov and Svaiter 1999).
SMALLER_RATE_ERROR = 0.9
# The smaller rates that are tried: the rate is halved up to this many times.
HALVINGS = 40
# A secant pair that explains less than this share of the residual means that the loop stagnates.
STAGNATION = 1e-2
# The entries at a time that are widened to float64 for inner products.
CHUNK = 1 << 16


class MonotoneStep(AndersonStep):
    """The inner loop of `ClairvoyantEG`. Its extra row holds the fallback point."""

    def _fit(self, u: Tensor, force: Tensor) -> Fit:
        self._project_onto_halfspace(u, force)
        residual = u + force
        outdated = norm_on_device(residual) > OUTDATED_GROWTH * self._loop.predicted_residual
        return self._add_pair(u, residual, outdated)

    def _project_onto_halfspace(self, u: Tensor, force: Tensor) -> None:
        """Move the fallback point nearer to all solutions (Solodov and Svaiter 1999).

        On a monotone problem, every solution u* lies in the half-space ⟨G + n, u* − u⟩ ≤ 0.
        """
        outward = force / norm_on_device(force).clamp_min(torch.finfo(force.dtype).tiny)
        self._extra.addcmul_(outward, (outward @ (self._extra - u)).clamp_min_(0), value=-1)

    def _later_probe_step(self, measured: float) -> float:
        return min(self._loop.probe_step, measured)

    def _direction(self, fit: Fit, left: int) -> Tensor:
        direction = self._secants.direction(fit.least, self._residual)
        return direction.mul_(LAST_PROBE) if left == 1 else direction

    def _conclude(self, fit: Fit, converged: bool) -> Tensor:
        first, v, residual = self._loop.first_residual, fit.best, fit.least
        allowed = CONFIRMED_RATIO * fit.as_predicted + CONFIRMED_SLACK * first
        is_confirmed = converged or fit.residual_norm <= allowed
        if not converged:
            share = EXTRAPOLATION * norm_on_device(fit.v) / norm_on_device(fit.best - fit.v)
            share = share.nan_to_num_(1.0).clamp_max_(1).to(v)
            v, residual = fit.v.lerp(v, share), fit.residual.lerp(residual, share)
        point = self._feasible(v)
        u = self._scaled(point)
        is_solved = (norm_on_device(residual) <= MONOTONE_ERROR * norm_on_device(u)) & is_confirmed
        cuts_field = (norm_on_device(residual - u) <= FIELD_DECREASE * first) & is_confirmed
        if self._may_spiral(converged):
            is_taken, fallback = cuts_field, torch.where(is_solved, u - residual, self._extra)
        else:
            is_taken, fallback = cuts_field | is_solved, self._extra
        fallback = torch.addcmul(self._origin, self._root, fallback)
        if self._prox is not None:
            fallback = self._prox(fallback, VANISHING_STEP)
        return torch.where(is_taken, point, fallback)


class NetworkStep(AndersonStep):
    """The inner loop of `ClairvoyantAdam`, which has no prox."""

    def _direction(self, fit: Fit, left: int) -> Tensor:
        """Probe along the least residual, and leave that line only if the loop stagnates."""
        progress = (self._secants.newest() @ self._residual).abs()
        sideways = self._secants.direction(fit.least, self._residual)
        return torch.where(progress < STAGNATION * fit.least_norm, sideways, fit.least)

    def _conclude(self, fit: Fit, converged: bool) -> Tensor:
        if fit.field_norm <= FIELD_DECREASE * self._loop.first_residual:
            return self._feasible(fit.best)
        if fit.least_norm <= NETWORK_ERROR * fit.best_norm:
            return self._feasible(fit.best - fit.least if self._may_spiral(converged) else fit.best)
        return self._feasible(self._step_at_a_smaller_rate(fit))

    def _step_at_a_smaller_rate(self, fit: Fit) -> Tensor:
        """Return the extra-gradient step for the largest rate whose equation the model solves.

        For the share s of the rate the residual is u + s·G = (1 − s)·u + s·r, so the same secant
        pairs serve every rate. Each is a small least-squares problem in their inner products.
        """
        moves, changes = self._secants.rows()
        gram = _inner_products([moves, fit.best[None], changes, fit.least[None]])
        size, like = len(moves) + 1, {"dtype": gram.dtype, "device": gram.device}
        uu, ur, rr = gram[:size, :size], gram[:size, size:], gram[size:, size:]
        s = 0.5 ** torch.arange(HALVINGS, **like).view(-1, 1, 1)  # type: ignore[call-overload]
        normal = (1 - s) ** 2 * uu + s * (1 - s) * (ur + ur.T) + s**2 * rr
        matrix, target = normal[:, :-1, :-1].clone(), normal[:, :-1, -1:]
        finfo = torch.finfo(gram.dtype)
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + finfo.eps**0.75).add_(finfo.tiny)
        weights = -torch.linalg.solve_ex(matrix, target)[0]
        weights = torch.cat([weights, torch.ones_like(s)], 1)
        errors, lengths = ((weights * (form @ weights)).sum((1, 2)) for form in (normal, uu))
        is_solved = errors <= SMALLER_RATE_ERROR**2 * lengths
        is_solved[-1] = True
        first = is_solved.int().argmax(keepdim=True)
        chosen, share = (each.index_select(0, first).flatten().to(moves) for each in (weights, s))
        force = fit.least - fit.best + chosen[:-1] @ changes - chosen[:-1] @ moves
        step: Tensor = -share * force
        return step


def _inner_products(matrices: list[Tensor]) -> Tensor:
    """Return the Gram matrix of all their rows, in float64 where the device has it."""
    dtype = torch.float32 if matrices[0].is_mps else torch.float64
    chunks = zip(*(matrix.split(CHUNK, 1) for matrix in matrices), strict=True)
    joined = (torch.cat(chunk).to(dtype) for chunk in chunks)
    return torch.stack([rows @ rows.T for rows in joined]).sum(0)
