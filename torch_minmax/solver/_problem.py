"""The problem as the solver sees it: the field F, and the players' proxes on one flat vector."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import apply_prox
from .._closure_field import ClosureField
from .._types import Group
from ..prox import EntropicSimplex
from ..prox._base import VANISHING_STEP, coupled_dims, is_ours
from ._prox_jacobian import prox_jacobian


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
                self._proxes.append((group["prox"], coupled_dims(group["prox"]), offset, param))
            offset += param.numel()

    def point_at(self, z: Tensor) -> Point | None:
        """Evaluate F at z. Return None if the objective or its gradient is not finite there."""
        return None if (field := self.evaluate(z)) is None else Point(z, field)

    def _parts(self, *vectors: Tensor) -> Iterator[tuple[Any, Any, Tensor, list[Tensor]]]:
        """Yield each prox with its coupled dimensions, its parameter, and its parts of the vectors.

        The vectors may be cut off after any player.
        """
        for prox, dims, offset, param in self._proxes:
            if offset < vectors[0].numel():
                views = [vector.narrow(0, offset, param.numel()) for vector in vectors]
                yield (
                    prox,
                    dims,
                    param,
                    [v if param.dim() == 1 else v.view_as(param) for v in views],
                )

    def prox(self, z: Tensor, steps: Tensor) -> Tensor:
        """Apply all proxes to z in place, and return z."""
        for prox, dims, param, (part, step) in self._parts(z, steps):
            part.copy_(apply_prox(prox, *_arguments(prox, dims, param, part, step)))
        return z

    def prox_jacobian(self, z: Tensor, steps: Tensor) -> Tensor:
        """Return the Jacobian of `prox`, or only its diagonal if no prox couples coordinates."""
        diagonal, blocks = torch.ones_like(z), []
        places = torch.arange(len(z), device=z.device)
        for prox, dims, param, (part, step, own) in self._parts(z, steps, places):
            part_jacobian = prox_jacobian(
                prox, *_arguments(prox, dims, param, part, step), dims
            ).to(z)
            if dims == ():
                diagonal[own.flatten()] = part_jacobian
            else:
                blocks.append((own.flatten(), part_jacobian))
        result = diagonal.diag() if blocks else diagonal
        for own, part_jacobian in blocks:
            result[own[:, None], own] = part_jacobian
        return result

    def separable(self) -> Tensor:
        """Return a mask of the coordinates that no prox couples with others."""
        result = torch.ones(sum(self.sizes), dtype=torch.bool, device=self.params[0].device)
        for _, dims, _, (part,) in self._parts(result):
            part.fill_(dims == ())
        return result

    def feasible(self, z: Tensor, steps: Tensor | None = None) -> Tensor:
        """Project z onto the constraints. The steps are so short that penalties have no effect."""
        usual = torch.ones_like(z) if steps is None else steps
        return self.prox(z.clone(), VANISHING_STEP * usual)

    def block_mean(self, values: Tensor) -> Tensor:
        """Replace each entry by the mean of its block."""
        values = values.clone()
        for _, dims, _, (part,) in self._parts(values):
            if dims != ():
                part.copy_(part.mean() if dims is None else part.mean(dims, keepdim=True))
        return values


def _arguments(
    prox: Any, dims: Any, param: Tensor, point: Tensor, steps: Tensor
) -> tuple[Tensor, Any]:
    """Return the point and step for a prox. A user's own gets its parameter's dtype and a
    number.
    """
    own = point if is_ours(prox) and point.itemsize > param.itemsize >= 4 else point.to(param.dtype)
    return own, float(steps.flatten()[0]) if dims is None else steps


class Probes:
    """Random directions that depend on a seed alone, the same on every device and rank."""

    def __init__(self, like: Tensor, seed: int = 0) -> None:
        self._like, self._random = like, torch.Generator().manual_seed(seed)

    def draw(self) -> Tensor:
        """Return entries of either sign and of sizes near 1, which are unlikely to cancel
        exactly.
        """
        noise = torch.rand(len(self._like), generator=self._random, device="cpu") - 0.5
        return (noise + noise.sign() * 0.75).to(self._like)
