"""A batch of saddle problems as a field and a prox on a matrix with one row for each problem."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _checks as checks
from ..._ambient import CopyInferenceTensors, Neutral
from ...prox._base import Operator
from ...prox._clamps import box_behind
from ...prox._wrappers import as_operator
from .._model.prox_jacobian import ProxJacobian, products_by_autograd

# A vectorised backward pass copies the objective's matrices for each row of the Jacobians. That
# pays only if all the Jacobians together have at most this many entries.
MOST_VECTORISED_ENTRIES = 1 << 15
NOT_DIFFERENTIABLE = "{} must be written in differentiable torch operations; otherwise use solve"


def times(matrices: Tensor, rows: Tensor) -> Tensor:
    """Multiply each problem's matrix by its vector."""
    return (rows[:, None] @ matrices.mT)[:, 0]


def rows_where(mask: Tensor, count: int) -> Tensor:
    """Return the indices of the `count` true entries. Unlike `nonzero`, this does not wait."""
    return mask.int().argsort(descending=True)[:count]


class Player(NamedTuple):
    name: str
    prox: Operator
    is_free: bool  # The user gave no prox.
    shape: torch.Size
    dtype: torch.dtype
    columns: slice

    def part(self, matrix: Tensor) -> Tensor:
        return matrix[:, self.columns].reshape(self.shape)


class BatchProblem:
    """The objective runs in the players' dtype. All else is float64, where the device has it."""

    def __init__(
        self,
        objective: Callable[[Tensor, Tensor], Tensor],
        starts: list[Tensor],
        proxes: list[Any],
        in_inference_mode: bool,
    ) -> None:
        self._differentiable = CopyInferenceTensors if in_inference_mode else nullcontext
        self._objective = objective
        self.eps = max(torch.finfo(start.dtype).eps for start in starts)
        self.wide = torch.float32 if starts[0].is_mps else torch.float64
        self.start = self._joined(starts).detach()
        split = starts[0].shape[1:].numel()
        columns = slice(0, split), slice(split, self.start.shape[1])
        self.players = [
            Player(
                name,
                as_operator(prox)._for_batch(start.dtype),
                prox is None,
                start.shape,
                start.dtype,
                own,
            )
            for name, prox, start, own in zip(
                ("prox_x", "prox_y"), proxes, starts, columns, strict=True
            )
        ]
        self._given_players = self.players

    def _joined(self, parts: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
        rows = [part.reshape(len(part), part.shape[1:].numel()) for part in parts]
        return torch.cat([row.to(self.wide) for row in rows], 1)

    def split(self, z: Tensor) -> list[Tensor]:
        """Return x and y in their own shapes and dtypes."""
        return [player.part(z).to(player.dtype) for player in self.players]

    def rounded(self, z: Tensor) -> Tensor:
        """Return the point at which the objective is really evaluated."""
        return self._joined(self.split(z))

    # The field.

    def values(self, z: Tensor) -> Tensor:
        return self.values_of(*self.split(z))

    def values_of(self, x: Tensor, y: Tensor) -> Tensor:
        with self._differentiable():
            values = self._objective(x, y)
        if not isinstance(values, Tensor) or values.shape != x.shape[:1]:
            found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"objective(x, y) must return one value for each of the {len(x)} problems, got "
                f"{found}; sum over all dimensions but the first"
            )
        return values

    def gradient(self, values: Tensor, z: Tensor, weights: Tensor, create_graph: bool) -> Tensor:
        gradient = None
        if values.requires_grad:
            options = {"retain_graph": True, "create_graph": create_graph, "allow_unused": True}
            (gradient,) = torch.autograd.grad(values, z, weights.to(values), **options)
        if gradient is None:
            raise ValueError("objective(x, y) must be computed from the x and y that it is given")
        x_columns, y_columns = (player.columns for player in self.players)
        return torch.cat([gradient[:, x_columns], -gradient[:, y_columns]], 1)

    def field_of(self, values: Tensor, z: Tensor, create_graph: bool) -> Tensor:
        """Return F from the objective's values, with NaN for each problem that is not finite."""
        field = self.gradient(values, z, torch.ones_like(values), create_graph)
        return torch.where(values.isfinite()[:, None], field, torch.nan)

    def field(self, z: Tensor, create_graph: bool = False) -> Tensor:
        with Neutral(grad=True):
            z = z if z.requires_grad else z.clone().requires_grad_()
            return self.field_of(self.values(z), z, create_graph)

    def jacobian(self, z: Tensor) -> Tensor:
        """Return each problem's Jacobian of F. One backward pass gives a row of all of them."""
        count, size = z.shape
        with Neutral(grad=True):
            field = self.field(z := z.clone().requires_grad_(), create_graph=True)
            seeds = torch.eye(size, dtype=z.dtype, device=z.device)[:, None].expand(-1, count, -1)
            return products(field, z, seeds, count * size**2 <= MOST_VECTORISED_ENTRIES)

    # The proxes.

    def prox(self, z: Tensor, steps: Tensor) -> Tensor:
        """Apply both proxes. `steps` is constant wherever `shared` makes it so."""
        parts = [
            player.part(z) if player.is_free else self.prox_of(player, z, steps)
            for player in self.players
        ]
        return self._joined(parts)

    def given_prox(self, z: Tensor, steps: Tensor) -> Tensor:
        """Apply the proxes that the user gave, also those that `prox` has replaced by a box."""
        return self._joined([self.prox_of(player, z, steps) for player in self._given_players])

    def replace_clamps_by_boxes(self) -> None:
        """Replace a user's prox that acts as a box by that box, whose entries scale apart."""
        self.players = [self._as_box(player) for player in self._given_players]

    def _as_box(self, player: Player) -> Player:
        if player.prox._is_built_in:
            return player
        box = box_behind(
            player.prox, *self._arguments(player, self.start, torch.ones_like(self.start))
        )
        return player if box is None else player._replace(prox=box)

    def drop_wrong_boxes(self, z: Tensor, normal: Tensor, steps: Tensor) -> bool:
        """Go back to the given proxes, and return True, if a box is not confirmed at z.

        `normal` is the boxes' subgradient at z. It is one of a given prox too if that maps
        z + t·normal to z for one step t. Both the shortest and the longest of `steps` are tried.
        """
        for player, given in zip(self.players, self._given_players, strict=True):
            if player is given:
                continue
            for step in steps[:, player.columns].aminmax(dim=1, keepdim=True):
                arguments = z + step * normal, step.expand_as(z)
                found, expected = (self.prox_of(each, *arguments) for each in (player, given))
                if (found.to(expected) != expected).any():
                    self.players = self._given_players
                    return True
        return False

    def prox_eps(self) -> Tensor:
        """Return, as one row, the eps of the dtype in which each variable's prox computes."""
        result = torch.zeros_like(self.start[:1])
        for player in self.players:
            dtype = self.wide if player.prox._is_built_in else player.dtype
            result[:, player.columns] = torch.finfo(dtype).eps
        return result

    def prox_of(self, player: Player, z: Tensor, steps: Tensor) -> Tensor:
        point, step = self._arguments(player, z, steps)
        return checks.apply_prox(player.prox, point.clone(), step)

    def _arguments(self, player: Player, z: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Return a prox's point and steps. A user's own gets its dtype, and a step per problem."""
        if player.prox._is_built_in and player.prox._coupled_dims() is not None:
            return player.part(z), player.part(steps)
        dtype = self.wide if player.prox._is_built_in else player.dtype
        step = steps[:, player.columns.start].view(-1, *[1] * (len(player.shape) - 1))
        return player.part(z).to(dtype), step.to(dtype)

    def shared(self, values: Tensor) -> Tensor:
        """Replace the entries of each player whose prox couples any by their largest."""
        coupled = [player for player in self.players if player.prox._coupled_dims() != ()]
        return _largest_within(coupled, values) if coupled else values

    def largest_of_player(self, values: Tensor) -> Tensor:
        """Replace the entries of each player by their largest."""
        return _largest_within(self.players, values)

    def prox_jacobian(self, z: Tensor, result: Tensor, steps: Tensor) -> ProxJacobian:
        """Return the Jacobian of `prox` at z, where `result` is prox(z)."""
        jacobian = ProxJacobian(z, self.eps)
        for player in self.players:
            closed = player.prox._derivative(*map(player.part, (z, result, steps)))
            if closed is None:
                jacobian.set_matrix(player.columns, self.jacobian_by_autograd(player, z, steps))
            else:
                jacobian.set_closed_form(player.columns, closed, player.prox._coupled_dims())
        return jacobian

    def jacobian_by_autograd(self, player: Player, z: Tensor, steps: Tensor) -> Tensor:
        point, step = self._arguments(player, z, steps)
        size = player.shape[1:].numel()
        seeds = torch.eye(size, dtype=point.dtype, device=z.device).view(size, 1, *player.shape[1:])
        seeds = seeds.expand(-1, *player.shape)
        with self._differentiable():
            products = products_by_autograd(player.prox, point, step, seeds)
        if products is None:
            raise ValueError(NOT_DIFFERENTIABLE.format(player.name))
        return products.reshape(size, len(z), size).transpose(0, 1).to(z).nan_to_num(0.0, 0.0, 0.0)


def _largest_within(players: list[Player], values: Tensor) -> Tensor:
    values = values.clone()
    for part in (values[:, player.columns] for player in players):
        if part.numel():
            part.copy_(part.amax(1, keepdim=True))
    return values


def products(field: Tensor, z: Tensor, seeds: Tensor, vectorised: bool) -> Tensor:
    """Return each seed's product with the Jacobian of `field`, stacked along dimension 1."""

    def product(seed: Tensor, batched: bool) -> Tensor:
        options = {"retain_graph": True, "allow_unused": True, "is_grads_batched": batched}
        found = torch.autograd.grad(field, z, seed, **options)[0] if field.requires_grad else None
        return torch.zeros_like(seed) if found is None else found

    if vectorised:
        with suppress(RuntimeError):  # Some operator may have no rule for `vmap`.
            return product(seeds, batched=True).transpose(0, 1).contiguous()
    return torch.stack([product(seed, batched=False) for seed in seeds], 1)
