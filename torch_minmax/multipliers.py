"""The maximising player of a Lagrangian, as a module that steps itself."""

import math
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from . import _batch_means as batch_means
from . import _checks as checks
from ._ambient import Neutral, without_autocast
from ._interop.modules import StatefulModule
from ._interop.torch_calls import checked_at_run_time, is_in_backward
from ._kernels.directions import ExplicitDirection
from ._kernels.geometry import geometry_of
from ._kernels.vector import TracedVector
from ._tensors import to_device, working_dtype
from ._types import Prox, Scalar
from .optim._optimistic import advance_center
from .prox import EntropicSimplex, NonNegative
from .prox._base import VANISHING_STEP, Operator, coupled_dims

__all__ = ["Multipliers"]

_NON_NEGATIVE = NonNegative()


class Multipliers(StatefulModule):
    """Trains under constraints, or for the worst group, with any optimizer.

    A call returns Σ values·violations, to be added to the loss. In training mode and with gradients
    enabled, it first moves the multipliers by e, the detached violations:

        center ← prox(center + η·e)        values ← prox(center + ω·η·e)

    Args:
        size: the number of constraints.
        lr: η. It and `optimism` can be set between calls.
        optimism: ω. With 0 this is plain ascent.
        prox: None for equalities, a `Box` to cap or mix them, and `Simplex()` or
            `EntropicSimplex()` for the worst group, whose violations are the groups' losses.

    Example:
        >>> x, multipliers = torch.zeros(1, requires_grad=True), Multipliers(1, lr=0.1)
        >>> optimizer = torch.optim.SGD([x], lr=0.1)
        >>> for _ in range(500):
        ...     optimizer.zero_grad()
        ...     ((x - 3).square().sum() + multipliers(x - 1)).backward()  # subject to x ≤ 1
        ...     optimizer.step()
        >>> round(x.item(), 3), round(multipliers.values.item(), 3)
        (1.0, 4.0)

    Wei, Lee, Zhang and Luo (2021); Stooke, Achiam and Abbeel (2020); Sohrabi et al. (2024).
    """

    center: Tensor
    values: Tensor
    log_center: Tensor  # in the entropic geometry, so that a weight that underflows can come back

    def __init__(
        self,
        size: int,
        lr: float = 1e-2,
        *,
        optimism: float = 10.0,
        prox: Prox | None = _NON_NEGATIVE,
    ) -> None:
        super().__init__()
        self.size = checks.integer("size", size, at_least=1)
        self.lr, self.optimism = lr, optimism
        checks.operator_or_none("prox", prox)
        self._prox, self._separable = prox, coupled_dims(prox) == ()
        self._entropic = isinstance(prox, EntropicSimplex)
        dtype = working_dtype(torch.get_default_dtype())
        with Neutral():
            for name in "center", "values", *["log_center"] * self._entropic:
                self.register_buffer(name, torch.empty(self.size, dtype=dtype))
        self.reset_parameters()

    @property
    def prox(self) -> Prox | None:
        return self._prox

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("lr", "optimism"):
            value = checks.number(name, value, at_least=0)
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        return f"{self.size}, lr={self.lr}, optimism={self.optimism}, prox={self._prox!r}"

    def reset_parameters(self) -> None:
        """Go back to the start: zero, or uniform on a simplex."""
        with Neutral(self.buffers):
            start = torch.zeros_like(self.center, device="cpu" if self.center.is_meta else None)
            nearest = _tried(self._prox, start + self._entropic)
            start = start if self._separable else nearest
            self.center.copy_(start)
            self.values.copy_(start)
            if self._entropic:
                self.log_center.copy_(start.log())

    def forward(
        self, violations: Tensor, index: Tensor | None = None, measured: Tensor | None = None
    ) -> Tensor:
        """Σ values·violations, with the values constant. Violations of at most 0 are met.

        Args:
            index: the multiplier that each violation belongs to. Those of one index are averaged.
            measured: takes the place of e, where `violations` is a smooth stand-in for it.
        """
        if self.values.itemsize < 4:  # a framework has replaced the buffers
            self.float()
        violations, index, e = _as_vectors(self.values, violations, index, measured)
        moving = self.training and torch.is_grad_enabled()
        with torch.no_grad(), without_autocast(e):
            if index is not None and (not moving or self._is_sparse(len(index))):
                means = batch_means.of_batch(e, index)
            elif moving:
                means = batch_means.of_all(e, index, self.size)
            if moving:
                self._move(means)
            weights = self.values.clone() if index is None else self.values[index] / means.counts
        return (weights * violations).sum()

    def _is_sparse(self, batch: int) -> bool:
        return self._separable and batch < self.size and batch_means.ranks() == 1

    def _move(self, means: batch_means.Means) -> None:
        e, rows, prox = _refuse_recomputing(means.values, 0), means.rows, self._prox
        if rows is not None and prox is not None:
            prox = cast(Operator, prox)._at(self.center, rows)
        before = [self.center, self.values]
        before = before if rows is None else [buffer[rows] for buffer in before]
        center = self._logits() if self._entropic else before[0].clone()
        values = torch.empty_like(center)
        # The compiler makes a graph for each value of a number, and not of a tensor.
        lr: Scalar = e.new_ones(()) * self.lr if torch.compiler.is_compiling() else self.lr
        advance_center(
            TracedVector([center]),
            TracedVector([values]),
            ExplicitDirection(TracedVector([e.nan_to_num(0.0, 0.0, 0.0)]), sign=-1.0),
            lr,
            self.optimism,
            geometry_of(prox)(prox, [center], _in_place),
        )
        moved = (0 * e + 0 * values).sum() == 0  # all are finite
        if self._separable and means.present is not None:
            moved = moved & means.present
        if self._entropic:
            self.log_center.copy_(torch.where(moved, center, self.log_center))
            center = center.exp()
        for buffer, new, old in zip(
            (self.center, self.values), (center, values), before, strict=True
        ):
            kept = torch.where(moved, new, old)
            buffer.copy_(kept) if rows is None else buffer.index_copy_(0, rows, kept)

    def _logits(self) -> Tensor:
        """Those of `center`, which a user may have set, wherever it has not underflowed."""
        tiny = torch.finfo(self.center.dtype).tiny
        lost = self.log_center.clamp_max(math.log(tiny))
        return torch.where(self.center >= tiny, self.center.log(), lost)


def _in_place(part: Tensor, owner: Tensor, function: Callable[[Tensor], Tensor]) -> None:
    part.copy_(function(part))


def _tried(prox: Prox | None, point: Tensor) -> Tensor:
    """The feasible point that is nearest, which shows whether the prox can be used."""
    try:
        result = point if prox is None else checks.apply_prox(prox, point.clone(), VANISHING_STEP)
    except (TypeError, ValueError, IndexError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "device" in str(error):
            return point  # its own tensors lie where the module is yet to go
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"prox must take a vector of {len(point)} multipliers and a step, but: {error}"
        ) from error
    if type(result) is Tensor and not result.isfinite().all():
        raise ValueError("prox must give a finite point for zeros, where the multipliers start")
    return result


def _as_vectors(
    like: Tensor, violations: Tensor, index: Tensor | None, measured: Tensor | None
) -> tuple[Tensor, Tensor | None, Tensor]:
    """The checked violations, their index, and e."""
    if not (isinstance(violations, Tensor) and violations.is_floating_point()):
        raise TypeError(
            f"violations must be a floating-point tensor, got {_kind(violations)}; join several "
            "with torch.stack, and pass a count or a flag as measured"
        )
    if violations.device != like.device:
        raise ValueError(
            f"violations is on {violations.device} and the multipliers on {like.device}; "
            "move them with .to(device), as any module"
        )
    shape = violations.shape
    if index is not None:
        index = _beside(shape, "index", index)
        if index.is_floating_point() or index.is_complex() or index.dtype == torch.bool:
            raise TypeError(f"index must hold integers, got {index.dtype}; pass index.long()")
        index = to_device(_require_range(index.long(), len(like)), like.device)
    elif shape != like.shape and (shape != () or len(like) != 1):
        raise ValueError(
            f"violations has shape {tuple(shape)}, but size is {len(like)}; pass one for each "
            "multiplier, or an index that says which each belongs to"
        )
    violations = violations.reshape(-1)
    e = violations if measured is None else _beside(shape, "measured", measured)
    return violations, index, to_device(e.detach(), like.device, like.dtype)


def _beside(shape: torch.Size, name: str, value: Any) -> Tensor:
    """An argument with an entry for each violation, as a vector."""
    try:
        tensor = value if isinstance(value, Tensor) else torch.as_tensor(value, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a tensor, got {_kind(value)}") from None
    if tensor.shape != shape and not tensor.numel() == math.prod(shape) == 1:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)} and violations {tuple(shape)}; "
            "give it one entry for each violation"
        )
    return tensor.reshape(-1).contiguous()


def _kind(value: Any) -> object:
    return value.dtype if isinstance(value, Tensor) else type(value).__name__


@checked_at_run_time
def _require_range(index: Tensor, size: int) -> None:
    """On another device torch's kernels assert it, since reading the index would wait."""
    if type(index) is Tensor and index.is_cpu and len(index):
        least, most = map(int, index.aminmax())
        if least < 0 or most >= size:
            raise IndexError(
                f"index holds {least if least < 0 else most}, but size is {size}; number the "
                f"multipliers from 0 to {size - 1}, or raise size"
            )


@checked_at_run_time
def _refuse_recomputing(e: Tensor, _: int) -> None:
    if is_in_backward():
        raise RuntimeError(
            "Multipliers was called again by activation checkpointing, and would move twice; "
            "return the violations from the checkpointed function, and call it outside"
        )
