"""What the ready-made operators share."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .._ambient import Neutral, without_autocast
from .._checks import apply_prox
from .._tensors import in_double_on_cpu, working_dtype
from .._types import Prox, Scalar
from ._structure import Derivative, Equality

# With a step this much shorter than usual, a prox enforces constraints and ignores penalties.
VANISHING_STEP = 1e-20
_PACKAGE = __name__.rpartition(".")[0]
_REFUSES_LOST_GRADIENTS = ContextVar("refuses_lost_gradients", default=False)


@contextmanager
def refusing_lost_gradients(is_active: bool) -> Iterator[None]:
    """Make an operator raise if it is called and owes one of its arguments a gradient.

    This also reaches the operators that a user's prox or objective calls.
    """
    token = _REFUSES_LOST_GRADIENTS.set(is_active)
    try:
        yield
    finally:
        _REFUSES_LOST_GRADIENTS.reset(token)


class Operator:
    """A picklable proximal operator. Calling it leaves its argument as it is."""

    # True if `_apply_in_place` treats each entry alone and cannot fail. The optimizers then
    # need neither a backup of the point nor the other ranks' shards.
    _elementwise = False
    # The attributes of such an operator that may be 0-dim tensors in place of numbers.
    _numbers: tuple[str, ...] = ()
    # False if it calls a user's function. That gets points in its parameter's own dtype, and
    # what autograd says of it is checked against differences.
    _is_built_in = True
    # The name of an argument that required grad, and of which only the value was kept.
    _detached: str | None = None

    def _note_detached(self, **arguments: Any) -> None:
        for name, value in arguments.items():
            if _requires_grad(value):
                self._detached = name

    def __call__(self, point: Tensor, step: Scalar = 1.0) -> Tensor:
        if self._detached and _REFUSES_LOST_GRADIENTS.get():
            raise ValueError(
                f"the {self._detached} of {type(self).__name__} requires grad, and would get no "
                "gradient; detach it, put that term into the objective (a constraint with a "
                "multiplier), or write the prox yourself in torch operations"
            )
        if not point.is_floating_point():
            raise TypeError(f"{self!r} takes a real floating-point tensor, got {point.dtype}")
        if point.numel() == 0:
            return point.clone()
        with without_autocast(point):
            if point.itemsize >= 4:
                return self._apply(point, step)
            return self._apply(point.to(working_dtype(point.dtype)), step).to(point.dtype)

    def _apply(self, point: Tensor, step: Scalar) -> Tensor:
        return self._apply_in_place(point.clone(), step)

    def _apply_in_place(self, point: Tensor, step: Scalar) -> Tensor:
        raise NotImplementedError

    def _apply_to_block(self, block: Any, step: Any) -> None:
        """Apply an elementwise operator in place to a list of tensors, by multi-tensor kernels.

        `block` is a `_kernels.vector.Vector`. `step` is a number, or has one for each tensor.
        """
        raise NotImplementedError

    def _coupled_dims(self) -> tuple[int, ...] | None:
        """Return the dimensions along which entries depend on each other, or None for all.

        The step may be a tensor of the point's shape that is constant along these dimensions.
        """
        return None

    def _derivative(self, point: Tensor, result: Tensor, step: Scalar) -> Derivative | None:
        """Return the Jacobian at `point`, whose prox is `result`, or None without a closed form."""
        return None

    def _modulus(self) -> float:
        """Return the modulus of strong convexity of the penalty, as far as it is known."""
        return 0.0

    def _gap(self, point: Tensor, field: Tensor) -> Tensor | None:
        """Return max ⟨field, point − z⟩ over the set's points z, or None unless it is bounded.

        This is one player's share of the duality gap. The set's support function would give it too,
        but loses digits when all payoffs have a large offset.
        """
        return None

    def _equality(self, like: Tensor) -> Equality | None:
        """Return the linear equation that each slice of a point shaped `like` keeps, if any.

        `like` has at least one dimension, and its values are not read.
        """
        return None

    def _fault_on_batch(self, rank: int) -> str | None:
        """Say why this operator cannot serve `solve_batch`, or return None if it can.

        The points have `rank` dimensions, of which the first is the batch. The text begins with the
        operator's name, and ends with the remedy.
        """
        name = type(self).__name__
        if not self._couples_first_dim(rank):
            return None
        remedy = "give it a dim other than the first" if hasattr(self, "dim") else "choose another"
        return f"{name} couples the problems of the batch; {remedy}, or use solve"

    def _for_batch(self, dtype: torch.dtype) -> "Operator":
        """Return the operator with which `solve_batch` finds solutions of this dtype."""
        return self

    def _couples_first_dim(self, rank: int) -> bool:
        dims = self._coupled_dims()
        return dims is None or any(dim % rank == 0 for dim in dims)

    def _at(self, whole: Tensor, rows: Tensor) -> Prox:
        """Return this operator restricted to some rows of a vector. It must couple no entries."""
        return self

    def __repr__(self) -> str:
        shown = (f"{key}={value!r}" for key, value in vars(self).items() if key[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


def _requires_grad(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_requires_grad, value))
    return isinstance(value, Tensor) and value.requires_grad


def is_elementwise(prox: Any) -> bool:
    """Return True if `prox` is None or one of our elementwise operators, and not a subclass."""
    return prox is None or (is_ours(prox) and getattr(prox, "_elementwise", False))


def coupled_dims(prox: Any) -> tuple[int, ...] | None:
    """Return `Operator._coupled_dims` for any prox. A user's own is taken to couple all entries."""
    if prox is None:
        return ()
    return prox._coupled_dims() if is_ours(prox) else None


def is_ours(prox: Any) -> bool:
    return type(prox).__module__.startswith(_PACKAGE)


def ignores_shifts(prox: Any, like: Tensor, dims: tuple[int, ...]) -> bool:
    """Return True if a prox fixes the sum of the entries along `dims`, as a simplex does.

    Adding one number to a whole slice then changes nothing, which is what is tested. A
    clamp also ignores shifts that stay beyond its bound, so some are far larger than the set.
    """
    point = torch.linspace(0, 1, like.numel(), dtype=like.dtype, device=like.device)
    point = point.view(like.shape) / like.numel()
    shift = 1 + point.sum(dims, keepdim=True).cumsum(0)  # It differs from slice to slice.
    eps = torch.finfo(like.dtype).eps

    def common_result(size: float, stretch: float, slack: float) -> Tensor | None:
        shifted = (size * (point + sign * stretch * shift) for sign in (-1, 1))
        first, second = (apply_prox(prox, each, VANISHING_STEP) for each in shifted)
        is_same = type(first) is Tensor and torch.allclose(first, second, rtol=0, atol=slack)
        return first if is_same else None

    if (result := common_result(1.0, 1.0, min(30 * eps**0.75, 0.1))) is None:
        return False
    size, longest = float(result.abs().max()) or 1.0, float(shift.max())
    return all(
        common_result(size, stretch, 30 * eps * size * stretch * longest) is not None
        for stretch in (4.0, eps**-0.5)
    )


class Constant:
    """An operator's tensor argument, copied once to each device and dtype that it meets."""

    def __init__(self, name: str, value: Any, *, finite: bool = True) -> None:
        self.name = name
        try:
            with Neutral():
                self.value = in_double_on_cpu(value).clone()
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a number or a tensor, got {value!r}") from error
        if self.value.isnan().any() or (finite and self.value.isinf().any()):
            raise ValueError(f"{name} must be {'finite' if finite else 'free of NaN'}")
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_copies": {}}

    def __repr__(self) -> str:
        return f"<{tuple(self.value.shape)}>" if self.value.dim() else repr(self.value.item())

    def on(self, point: Tensor) -> Tensor:
        key = (point.device, point.dtype)
        if key not in self._copies:
            with Neutral():
                self._copies[key] = self.value.to(point.dtype).to(point.device)
        return self._copies[key]

    def spread(self, point: Tensor) -> Tensor:
        """Return the constant, broadcast to the shape of `point`."""
        try:
            return self.on(point).expand(point.shape)
        except RuntimeError:
            raise ValueError(
                f"{self.name} has shape {tuple(self.value.shape)}, which does not broadcast to a "
                f"point of shape {tuple(point.shape)}; give each shape its own group and prox"
            ) from None


def check_dim(operator: Operator, dim: int | None, point: Tensor) -> None:
    if dim is not None and not -point.dim() <= dim < point.dim():
        raise ValueError(
            f"{operator!r} got a point of shape {tuple(point.shape)}; choose a dim that it has"
        )


def is_large_and_readable(point: Tensor) -> bool:
    """Return True if a shortcut that branches on the point's values is possible and worth it.

    On a GPU such a branch would wait for the device.
    """
    if type(point) is not Tensor or not point.is_cpu or torch.compiler.is_compiling():
        return False
    if point.numel() < 8192 or point.requires_grad:
        return False
    try:
        point[(0,) * point.dim()].item()
    except RuntimeError:  # Under `vmap` or a tracer there are no values to read.
        return False
    return True


def safe_norm(point: Tensor, dim: int | None = None) -> Tensor:
    """Return the Euclidean norm with its dimensions kept, without overflow or underflow."""
    dims = tuple(range(point.dim())) if dim is None else dim
    tiny = torch.finfo(point.dtype).tiny
    scale = point.detach().abs().amax(dims, keepdim=True).clamp_min_(tiny)
    # torch's own norm is many times slower along any dimension but the last.
    squares = (point / scale).square_().sum(dims, keepdim=True)
    return scale * squares.clamp_min_(tiny).sqrt_()
