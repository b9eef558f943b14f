"""A batch of saddle problems as a field and a prox on a matrix with one row for each problem."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import _checks as checks
from ..._ambient import CopyInferenceTensors, Neutral
from ...prox._base import Operator
from ...prox._wrappers import as_operator
from .._model.problem import Probes
from .._model.prox_jacobian import ProxJacobian, products_by_autograd

# A vectorised backward pass copies the objective's matrices for each row of the Jacobians. That
# pays only if all the Jacobians together have at most this many entries.
MOST_VECTORISED_ENTRIES = 1 << 15


class Player(NamedTuple):
    name: str
    prox: Operator
    is_free: bool  # The user gave no prox.
    shape: torch.Size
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
        self._objective, self._dtypes = objective, [start.dtype for start in starts]
        self.eps = max(torch.finfo(dtype).eps for dtype in self._dtypes)
        self.wide = torch.float32 if starts[0].is_mps else torch.float64
        self.start = self._joined(starts).detach()
        split = starts[0].shape[1:].numel()
        columns = slice(0, split), slice(split, self.start.shape[1])
        self.players = [
            Player(name, as_operator(prox), prox is None, start.shape, own)
            for name, prox, start, own in zip(
                ("prox_x", "prox_y"), proxes, starts, columns, strict=True
            )
        ]

    def _joined(self, parts: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
        rows = [part.reshape(len(part), part.shape[1:].numel()) for part in parts]
        return torch.cat([row.to(self.wide) for row in rows], 1)

    def split(self, z: Tensor) -> list[Tensor]:
        """Return x and y in their own shapes and dtypes."""
        return [p.part(z).to(dtype) for p, dtype in zip(self.players, self._dtypes, strict=True)]

    def rounded(self, z: Tensor) -> Tensor:
        """Return the point at which the objective is really evaluated."""
        return self._joined(self.split(z))

    # The field.

    def _values(self, z: Tensor) -> Tensor:
        with self._differentiable():
            values = self._objective(*self.split(z))
        if not isinstance(values, Tensor) or values.shape != z.shape[:1]:
            found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"objective(x, y) must return one value for each of the {len(z)} problems, got "
                f"{found}; sum over all dimensions but the first"
            )
        return values

    def _gradient(self, values: Tensor, z: Tensor, weights: Tensor, create_graph: bool) -> Tensor:
        gradient = None
        if values.requires_grad:
            options = {"retain_graph": True, "create_graph": create_graph, "allow_unused": True}
            (gradient,) = torch.autograd.grad(values, z, weights.to(values), **options)
        if gradient is None:
            raise ValueError("objective(x, y) must be computed from the x and y that it is given")
        x_columns, y_columns = (player.columns for player in self.players)
        return torch.cat([gradient[:, x_columns], -gradient[:, y_columns]], 1)

    def field(self, z: Tensor, create_graph: bool = False) -> Tensor:
        """Return F(z), with NaN for each problem whose objective is not finite."""
        with Neutral(grad=True):
            z = z if z.requires_grad else z.clone().requires_grad_()
            values = self._values(z)
            field = self._gradient(values, z, torch.ones_like(values), create_graph)
            return torch.where(values.isfinite()[:, None], field, torch.nan)

    def jacobian(self, z: Tensor) -> Tensor:
        """Return each problem's Jacobian of F. One backward pass gives a row of all of them."""
        count, size = z.shape
        with Neutral(grad=True):
            field = self.field(z := z.clone().requires_grad_(), create_graph=True)
            seeds = torch.eye(size, dtype=z.dtype, device=z.device)[:, None].expand(-1, count, -1)
            return _products(field, z, seeds, count * size**2 <= MOST_VECTORISED_ENTRIES)

    def refuse_coupled_objective(self, z: Tensor) -> None:
        """Raise if one problem's value or gradient depends on another problem's variables.

        If they are independent, giving each problem a weight in a backward pass only scales its
        own result. The weights are powers of two, so that this holds without rounding error.
        """
        exponents = torch.arange(len(z), device=z.device)
        weights = 2.0 ** ((exponents + exponents // 7 + exponents // 49) % 7 - 3).to(z)[:, None]
        seed = Probes(z[0]).draw().expand_as(z)
        with Neutral(grad=True):
            values = self._values(z := z.clone().requires_grad_())
            field = self._gradient(values, z, torch.ones_like(values), True)
            pairs: list[tuple[Tensor, ...]] = [
                (field.detach(), self._gradient(values, z, weights[:, 0], False))
            ]
            pairs.append(_products(field, z, torch.stack([seed, weights * seed]), False).unbind(1))
        differences = [
            (weighted / weights - plain).abs() > self.eps**0.5 * plain.abs().amax(1, keepdim=True)
            for plain, weighted in pairs
        ]
        if torch.stack(differences).any():
            raise ValueError(
                "objective couples the problems: the value of one depends on the variables of "
                "another; keep the first dimension apart, or use solve for the joint problem"
            )

    # The proxes.

    def prox(self, z: Tensor, steps: Tensor) -> Tensor:
        """Apply both proxes. `steps` is constant wherever `shared` makes it so."""
        parts = [
            player.part(z) if player.is_free else self._prox_of(player, z, steps)
            for player in self.players
        ]
        return self._joined(parts)

    def _prox_of(self, player: Player, z: Tensor, steps: Tensor) -> Tensor:
        point, step = self._arguments(player, z, steps)
        return checks.apply_prox(player.prox, point.clone(), step)

    def _arguments(self, player: Player, z: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Return a prox's point and steps. A user's own gets its dtype, and a step per problem."""
        if player.prox._is_built_in and player.prox._coupled_dims() is not None:
            return player.part(z), player.part(steps)
        dtype = self.wide if player.prox._is_built_in else self._dtypes[player is self.players[1]]
        step = steps[:, player.columns.start].view(-1, *[1] * (len(player.shape) - 1))
        return player.part(z).to(dtype), step.to(dtype)

    def shared(self, values: Tensor) -> Tensor:
        """Replace the entries of each player whose prox couples any by their largest."""
        values = values.clone()
        for player in self.players:
            if player.prox._coupled_dims() != ():
                values[:, player.columns] = values[:, player.columns].amax(1, keepdim=True)
        return values

    def prox_jacobian(self, z: Tensor, result: Tensor, steps: Tensor) -> ProxJacobian:
        """Return the Jacobian of `prox` at z, where `result` is prox(z)."""
        jacobian = ProxJacobian(z, self.eps)
        for player in self.players:
            closed = player.prox._derivative(*map(player.part, (z, result, steps)))
            if closed is None:
                jacobian.set_matrix(player.columns, self._jacobian_by_autograd(player, z, steps))
            else:
                jacobian.set_closed_form(player.columns, closed, player.prox._coupled_dims())
        return jacobian

    def _jacobian_by_autograd(self, player: Player, z: Tensor, steps: Tensor) -> Tensor:
        point, step = self._arguments(player, z, steps)
        size = player.shape[1:].numel()
        seeds = torch.eye(size, dtype=point.dtype, device=z.device).view(size, 1, *player.shape[1:])
        seeds = seeds.expand(-1, *player.shape)
        with self._differentiable():
            products = products_by_autograd(player.prox, point, step, seeds)
        if products is None:
            raise ValueError(_NOT_DIFFERENTIABLE.format(player.name))
        return products.reshape(size, len(z), size).transpose(0, 1).to(z).nan_to_num(0.0, 0.0, 0.0)

    def refuse_unusable_proxes(self) -> None:
        for player in self.players:
            if fault := player.prox._fault_on_batch(len(player.shape)):
                raise ValueError(f"{player.name}={fault}")
            if player.prox._calls_users_code():
                self._refuse_by_trial(player)

    def _refuse_by_trial(self, player: Player) -> None:
        """Test that a user's prox keeps the problems apart, and that autograd follows it."""
        probes, steps = Probes(self.start.flatten()), torch.ones_like(self.start)
        z, move = (probes.draw().view_as(steps) for _ in range(2))
        z = self.start + z * torch.linspace(0.1, 3, z.shape[1], dtype=z.dtype, device=z.device)
        base, size = self._prox_of(player, z, steps).detach(), self.eps**0.4
        for parity in 0, 1:
            moved = z.clone()
            moved[parity::2] += 100 * move[parity::2]
            others = slice(1 - parity, None, 2)
            if not torch.allclose(
                self._prox_of(player, moved, steps)[others], base[others], equal_nan=True
            ):
                raise ValueError(
                    f"{player.name} couples the problems of the batch; treat each row of its "
                    "argument apart, or use solve"
                )
        found = (self._prox_of(player, z + size * move, steps).detach() - base).reshape(
            len(z), -1
        ) / size
        expected = self._jacobian_by_autograd(player, z, steps) @ move[:, player.columns, None]
        if ((found - expected[..., 0]).abs() > 0.1).double().mean() > 0.05:  # A few lie at kinks.
            raise ValueError(_NOT_DIFFERENTIABLE.format(player.name))


_NOT_DIFFERENTIABLE = "{} must be written in differentiable torch operations; otherwise use solve"


def _products(field: Tensor, z: Tensor, seeds: Tensor, vectorised: bool) -> Tensor:
    """Return each seed's product with the Jacobian of `field`, stacked along dimension 1."""

    def product(seed: Tensor, batched: bool) -> Tensor:
        options = {"retain_graph": True, "allow_unused": True, "is_grads_batched": batched}
        found = torch.autograd.grad(field, z, seed, **options)[0] if field.requires_grad else None
        return torch.zeros_like(seed) if found is None else found

    if vectorised:
        with suppress(RuntimeError):  # Some operator may have no rule for `vmap`.
            return product(seeds, batched=True).transpose(0, 1).contiguous()
    return torch.stack([product(seed, batched=False) for seed in seeds], 1)
