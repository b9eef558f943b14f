"""The problem as the solver sees it: the field F, and the players' proxes on one flat vector."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import apply_prox
from ..._closure_field import ClosureField
from ..._tensors import in_double_on_cpu, unflatten
from ..._types import Group
from ...prox import EntropicSimplex
from ...prox._base import VANISHING_STEP, Operator
from ...prox._structure import Equality
from ...prox._wrappers import as_operator
from .prox_jacobian import ProxJacobian, jacobian_by_probing

# Beyond this many variables, a dense Jacobian is too costly, and the solver's own passes over its
# vectors take longer than the overhead of a call.
LARGE = 3000


def default_tol(eps: float) -> float:
    """Return 1e-8 for float64, 1e-5 for float32, and for narrower types the same power of eps."""
    return 1e-8 if eps < 1e-15 else float(f"{eps**0.72:.0e}")


def check_player(group: Group, who: str) -> None:
    if isinstance(group["prox"], EntropicSimplex):
        raise ValueError(f"{who} needs a Euclidean prox; use prox.Simplex()")
    if group.get("weight_decay"):
        raise ValueError(f"{who} takes no weight_decay; use prox.SquaredL2")
    if any(param.is_complex() for param in group["params"]):
        raise TypeError(f"{who} takes no complex params; use torch.view_as_real")


class Point(NamedTuple):
    z: Tensor
    field: Tensor

    def toward(self, other: "Point", share: float) -> "Point":
        return Point(self.z.lerp(other.z, share), self.field.lerp(other.field, share))


class Problem(ClosureField):
    """A field with proxes that take a step size for each coordinate.

    A block is a set of coordinates that a prox couples, such as one simplex of a stack. The
    coordinates of a block must share one step size.
    """

    def __init__(
        self,
        groups: list[Group],
        call: Callable[[], Any],
        check_deadline: Callable[[], None] = lambda: None,
    ) -> None:
        """`check_deadline` is called during long work that makes no call of the objective."""
        super().__init__(groups, call)
        self.check_deadline = check_deadline
        self.wide = torch.float32 if self.params[0].is_mps else torch.float64  # for dense algebra
        self._proxes, offset = [], 0
        for group, param in self.owners:
            if group["prox"] is not None and param.numel():
                prox = as_operator(group["prox"])
                self._proxes.append((prox, prox._coupled_dims(), offset, param))
            offset += param.numel()
        self.is_large = offset > LARGE
        # The cost of dense algebra so far, in calls of a cheap objective.
        self.work = 0.0
        # For each masked move (see `_masking.py`) the most that it is taken to cost, else inf.
        self.cost_caps = torch.full_like(self.read().detach(), torch.inf)
        self.has_masked_moves = False

    def evaluate(self, z: Tensor) -> Tensor | None:
        """Return F(z), with the costs of masked moves capped.

        A move that is unplayed at a capped cost is also unplayed at its true cost, so this adds no
        solution. The cap is lifted from any move that has weight at z.
        """
        field = super().evaluate(z)
        if field is None or not self.has_masked_moves:
            return field
        self.cost_caps.masked_fill_(z != 0, torch.inf)
        return field.minimum(self.cost_caps)

    @cached_property
    def equalities(self) -> list[tuple[slice, Equality]]:
        """The equations of the players' sets, each with its place in the flat vector."""
        found, dtype = [], self.read().dtype
        for prox, _, offset, param in self._proxes:
            like = torch.empty(param.shape, dtype=param.dtype, device=param.device)
            like = like.to(dtype) if prox._is_built_in else like
            if param.dim() and (equality := prox._equality(like)):
                found.append((slice(offset, offset + param.numel()), equality))
        return found

    @cached_property
    def under_users_prox(self) -> Tensor | None:
        """A mask of the coordinates whose prox calls a user's function, or None if none does."""
        mask = torch.zeros(sum(self.sizes), dtype=torch.bool, device=self.params[0].device)
        for prox, _, _, (part,) in self._parts(mask):
            part.fill_(not prox._is_built_in)
        return mask if mask.any() else None

    def point_at(self, z: Tensor) -> Point | None:
        """Evaluate F at z. Return None if the objective or its gradient is not finite there."""
        return None if (field := self.evaluate(z)) is None else Point(z, field)

    def gap(self, point: Point) -> float | None:
        """Return max ⟨F(z), z − z′⟩ over feasible z′, or None unless every prox gives its share."""
        zs, fields = (unflatten(in_double_on_cpu(vector), self.params) for vector in point)
        total = 0.0
        for (group, _), z, field in zip(self.owners, zs, fields, strict=True):
            share = as_operator(group["prox"])._gap(z, field) if z.numel() else 0.0
            if share is None:
                return None
            total += float(share)
        return max(total, 0.0)

    def _parts(
        self, *vectors: Tensor, start: int = 0
    ) -> Iterator[tuple[Operator, Any, Tensor, list[Tensor]]]:
        """Yield each prox with its coupled dimensions, its parameter, and its parts of the vectors.

        The vectors may hold only some neighbouring players, the first of which begins at `start`.
        """
        for prox, dims, offset, param in self._proxes:
            if 0 <= offset - start < vectors[0].numel():
                views = [vector.narrow(0, offset - start, param.numel()) for vector in vectors]
                shaped = [view if param.dim() == 1 else view.view_as(param) for view in views]
                yield prox, dims, param, shaped

    def prox(self, z: Tensor, steps: Tensor, start: int = 0) -> Tensor:
        """Apply the proxes to z in place, and return z. It may hold the players from `start` on."""
        for prox, dims, param, (part, step) in self._parts(z, steps, start=start):
            part.copy_(apply_prox(prox, *_arguments(prox, dims, param, part, step)))
        return z

    def prox_jacobian(
        self, z: Tensor, result: Tensor, steps: Tensor, start: int = 0
    ) -> ProxJacobian:
        """Return the Jacobian of `prox` at z, where `result` is prox(z)."""
        jacobian = ProxJacobian(z, self.eps)
        for prox, dims, offset, param in self._proxes:
            if not 0 <= offset - start < len(z):
                continue
            place = slice(offset - start, offset - start + param.numel())
            part, projected, step = (each[place].view_as(param) for each in (z, result, steps))
            if (derivative := prox._derivative(part, projected, step)) is not None:
                jacobian.set_closed_form(place, derivative, dims)
            else:
                arguments = _arguments(prox, dims, param, part, step)
                matrix = jacobian_by_probing(prox, *arguments, dims, self._count_a_prox)
                jacobian.set_matrix(place, matrix.to(z))
        return jacobian

    def prox_modulus(self, player: int) -> float:
        """Return the modulus of strong convexity that a player's prox adds to the objective."""
        return as_operator(self.players[player][0]["prox"])._modulus()

    def has_closed_form_jacobian(self, z: Tensor, start: int = 0) -> bool:
        """Return True if `prox_jacobian` builds no matrix for these players."""
        parts = self._parts(z, start=start)
        return all(prox._derivative(part, part, 1.0) is not None for prox, _, _, (part,) in parts)

    def _count_a_prox(self) -> None:
        self.work += 1
        self.check_deadline()

    def separable(self) -> Tensor:
        """Return a mask of the coordinates that no prox couples with others."""
        result = torch.ones(sum(self.sizes), dtype=torch.bool, device=self.params[0].device)
        for _, dims, _, (part,) in self._parts(result):
            part.fill_(dims == ())
        return result

    def feasible(self, z: Tensor, steps: Tensor | None = None, keep_zeros: bool = True) -> Tensor:
        """Project z onto the constraints. The steps are so short that penalties have no effect.

        A simplex would spread any missing mass over all its entries, and even 1e-17 matters on a
        move that costs 1e30. So with `keep_zeros`, entries that are zero stay zero if they can.
        Masked moves get no weight either.
        """
        steps = VANISHING_STEP * (torch.ones_like(z) if steps is None else steps)
        if self.has_masked_moves:
            z = torch.where(self.cost_caps.isinf(), z, -2 * (1 + z.abs().max()))
        result = self.prox(z.clone(), steps)
        if keep_zeros and self.equalities and (filled := (z == 0) & (result > 0)).any():
            again = self.prox(z - filled * result.abs().max(), steps)
            for place, _ in self.equalities:
                if not again[place][filled[place]].any():
                    result[place] = again[place]
        return result

    def along_equalities(self, z: Tensor, shares: Tensor) -> Tensor:
        """Return a move that changes each coordinate by about its share, and keeps the equations.

        Within an equation, a coordinate moves by a share of its distance to the nearest bound.
        """
        move = z * shares
        for place, (dims, normal, low, high, _) in self.equalities:
            own = z[place].view(normal.shape)
            room = own.abs().minimum((own - low).abs()).minimum((high - own).abs())
            part = room * shares[place].view(normal.shape)
            excess = (normal * part).sum(dims, True) / (normal.square() * room).sum(dims, True)
            move[place] = (part - room * normal * excess.nan_to_num(0.0, 0.0, 0.0)).flatten()
        return move

    def block_mean(self, values: Tensor, start: int = 0) -> Tensor:
        """Replace each entry by the mean of its block."""
        values = values.clone()
        for _, dims, _, (part,) in self._parts(values, start=start):
            if dims != ():
                part.copy_(part.mean() if dims is None else part.mean(dims, keepdim=True))
        return values


def _arguments(
    prox: Operator, dims: Any, param: Tensor, point: Tensor, steps: Tensor
) -> tuple[Tensor, Any]:
    """Return a prox's point and step. A user's own gets its parameter's dtype and a number."""
    keeps_digits = prox._is_built_in and point.itemsize > param.itemsize >= 4
    own = point if keeps_digits else point.to(param.dtype)
    return own, float(steps.flatten()[0]) if dims is None else steps


class Probes:
    """Random directions that depend on a seed alone, the same on every device and rank."""

    def __init__(self, like: Tensor, seed: int = 0) -> None:
        self._like, self._random = like, torch.Generator().manual_seed(seed)

    def draw(self) -> Tensor:
        """Return entries of either sign and of sizes near 1, which are unlikely to cancel."""
        noise = torch.rand(len(self._like), generator=self._random, device="cpu") - 0.5
        return (noise + noise.sign() * 0.75).to(self._like)
