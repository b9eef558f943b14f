"""The maximising player of a Lagrangian, as a module that steps itself."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, cast

import torch
from torch import Tensor

from . import _checks as checks
from ._ambient import Neutral, without_autocast
from ._interop.modules import WideModule, is_data_parallel_replica
from ._multipliers import arguments, auto_rate, batch_means, simplex_rate
from ._multipliers.last_call import LastCall, read, write
from ._tensors import working_dtype
from ._types import Prox, Scalar
from .prox import EntropicSimplex, NonNegative
from .prox._base import Operator, coupled_dims

__all__ = ["Multipliers"]

_NON_NEGATIVE = NonNegative()
# Format 2 added these buffers. A state without them is still written as format 1.
_ADDED_IN_FORMAT_2 = ("statistics", "last_losses", "seen")
_NEWEST_FORMAT = 2


class Multipliers(WideModule):
    r"""Trains a model under constraints, or for its worst group, with any optimizer.

    A call returns the sum of `values * violations`, which you add to the loss. In training mode
    and with gradients enabled, it first moves the multipliers by the detached violations $e$:

    $$c \leftarrow \operatorname{prox}(c + \eta e), \qquad
    \lambda \leftarrow \operatorname{prox}(c + \omega \eta e)$$

    Here $\lambda$ is the buffer `values` and $c$ the buffer `center`. What you write into `values`
    is the start of the next move.

    A call under `torch.no_grad()` or in `eval()` mode moves nothing, which suits validation. Where
    the violation is measured apart from the loss, as after a rollout in reinforcement learning,
    move the multipliers with `update` and read `values`.

    Args:
        size: the number of constraints or groups.
        lr: the rate $\eta$, or `"auto"` to let each multiplier find its own from the sizes of its
            violations and of itself. It can be assigned between calls, and is not saved.
        optimism: $\omega$, which damps oscillation. With 0 this is plain gradient ascent.
        prox: the multipliers' set. The default is for inequalities. Give `None` for equalities, a
            `Box` to cap or to mix them, and `Simplex()` or `EntropicSimplex()` for the worst
            group, whose violations are the groups' losses.
        init: where the multipliers start, as one number or one for each. It must lie in the set of
            `prox`. The default suits any set: on a simplex it stands for equal weights, and a `Box`
            that lacks 0 is entered by the first move.

    Examples:
        >>> x, multipliers = torch.zeros(1, requires_grad=True), Multipliers(1, lr="auto")
        >>> optimizer = torch.optim.SGD([x], lr=0.1)
        >>> for _ in range(1000):
        ...     optimizer.zero_grad()
        ...     ((x - 3).square().sum() + multipliers(x - 1)).backward()  # subject to x ≤ 1
        ...     optimizer.step()
        >>> round(x.item(), 2), round(multipliers.values.item(), 2)
        (1.0, 4.0)

    References:
        Stooke, Achiam and Abbeel (2020), [Responsive Safety in Reinforcement Learning by PID
        Lagrangian Methods](https://arxiv.org/abs/2007.03964).
    """

    center: Tensor
    values: Tensor
    format_version: Tensor
    log_center: Tensor  # Kept in the entropic geometry, so that a weight can return from underflow.
    statistics: Tensor  # Kept with lr="auto": see `auto_rate.ROWS`.
    # Kept on a simplex: each group's latest loss, and whether it has had one.
    last_losses: Tensor
    seen: Tensor
    _init: Tensor | None = None  # None is the default start, and serves pickles that lack it.
    _largest_guess = math.inf  # With `init`, the automatic rate guesses no size above it.

    def __init__(
        self,
        size: int,
        lr: float | Literal["auto"] = 1e-2,
        *,
        optimism: float = 10.0,
        prox: Prox | None = _NON_NEGATIVE,
        init: float | Sequence[float] | Tensor = 0.0,
    ) -> None:
        super().__init__()
        self.size = checks.integer("size", size, at_least=1)
        self.lr, self.optimism = lr, optimism
        checks.operator_or_none("prox", prox)
        self._prox, self._separable = prox, coupled_dims(prox) == ()
        self._entropic = isinstance(prox, EntropicSimplex)
        dtype = working_dtype(torch.get_default_dtype())
        with Neutral():
            self._init = arguments.start(init, self.size, prox, self._entropic)
            if self._init is not None:
                self._largest_guess = float(self._init.abs().max()) or math.inf
            for name in ["center", "values", *(["log_center"] if self._entropic else [])]:
                self.register_buffer(name, torch.empty(self.size, dtype=dtype))
        self.reset_parameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_last_call" not in state:  # Earlier releases kept the record in two buffers, or none.
            center = self._buffers.pop("_written_center", self.center)
            values = self._buffers.pop("_written_values", self.values)
            with Neutral():
                self._last_call = LastCall(cast(Tensor, center), cast(Tensor, values))
        if "_on_simplex" not in state:  # This is a pickle of format 1.
            self._add_missing_buffers()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "lr" and isinstance(value, str):
            if value != "auto":
                raise ValueError(f'lr must be a number or "auto", got {value!r}')
        elif name in ("lr", "optimism"):
            value = checks.number(name, value, at_least=0)
        elif name == "size" and "size" in vars(self):
            raise AttributeError("size cannot be changed after construction; build new Multipliers")
        super().__setattr__(name, value)
        if name == "lr" and value == "auto" and hasattr(self, "center"):
            self._add_missing_buffers()

    @property
    def prox(self) -> Prox | None:
        """The multipliers' set, which is fixed at construction."""
        return self._prox

    def extra_repr(self) -> str:
        return f"{self.size}, lr={self.lr!r}, optimism={self.optimism}, prox={self._prox!r}"

    def reset_parameters(self) -> None:
        """Go back to `init`, and forget what the automatic rate has learned."""
        with Neutral(self.buffers):
            start = torch.zeros_like(self.center, device="cpu" if self.center.is_meta else None)
            nearest = arguments.nearest_point(self._prox, start + self._entropic)
            start = start if self._separable else nearest
            start = start if self._init is None else self._init.to(start.dtype).to(start.device)
            self.center.copy_(start)
            self.values.copy_(start)
            if self._entropic:
                self.log_center.copy_(start.log())
            self._add_missing_buffers()
            for buffer in self._added_buffers().values():
                buffer.zero_()
            self._last_call = LastCall(start, start)

    def forward(
        self, violations: Tensor, index: Tensor | None = None, measured: Tensor | None = None
    ) -> Tensor:
        """Return the term to add to the loss, and in training first move the multipliers.

        Under `torch.no_grad()` or in `eval()` mode they do not move. Use `update` there.

        Args:
            violations: by how much each constraint is violated; 0 or less means that it is met.
                On a simplex, the groups' losses.
            index: the multiplier that each violation belongs to. Violations with the same index
                are averaged. Without it, there must be one violation for each multiplier.
            measured: the true violations, where `violations` is a differentiable stand-in for
                them, as for an error rate. They move the multipliers. A NaN counts as absent.
        """
        self._widen()
        violations, index, e = arguments.as_vectors(self.values, violations, index, measured)
        moving, is_measured = self.training and torch.is_grad_enabled(), measured is not None
        with torch.no_grad(), without_autocast(e):
            if moving:
                counts = self._move_by_batch(e, index, is_measured)
            elif index is not None:
                counts = batch_means.of_batch(e, index, is_measured).counts
            if index is None:
                weights = self.values.clone()
            else:
                weights = self.values.index_select(0, index) / counts
        return (weights * violations).sum()

    def update(self, violations: Any, index: Any = None) -> None:
        """Move the multipliers, also under `torch.no_grad()` and in `eval()` mode.

        Args:
            violations: by how much each constraint is violated, as a number, a list, an array or
                a tensor on any device. One that is NaN or infinite counts as absent.
            index: the multiplier that each violation belongs to. Violations with the same index
                are averaged. Without it, there must be one violation for each multiplier.

        Examples:
            >>> multiplier = Multipliers(1, lr=0.01, optimism=0, init=1.0)
            >>> multiplier.update(75.0 - 25.0)  # a rollout's mean cost, less its limit
            >>> multiplier.values
            tensor([1.5000])
        """
        self._widen()
        with torch.no_grad(), without_autocast(self.values):
            e = arguments.numbers("violations", violations, self.values.device, self.values.dtype)
            _, index, e = arguments.as_vectors(self.values, e, index, None)
            self._move_by_batch(e, index, skip_undefined=True)

    def _readings(self) -> tuple[Tensor, Tensor]:
        """Return copies of the values and of their latest violations, which are NaN until seen."""
        self._last_call.follow(self.center, self.values)
        return self.values.detach().clone(), self._last_call.table[2].clone()

    # One move.

    def _widen(self) -> None:
        if self.values.itemsize < 4:  # A framework has replaced the buffers by narrow ones.
            self.float()

    def _move_by_batch(
        self, e: Tensor, index: Tensor | None, skip_undefined: bool
    ) -> Tensor | float:
        """Move by the mean violation of each index, and return how many share each one's index."""
        if is_data_parallel_replica(self):
            raise RuntimeError(
                "under nn.DataParallel, Multipliers would follow only the first device's batch; "
                "return the violations and call it outside, or use DistributedDataParallel"
            )
        is_alone = self._separable and batch_means.ranks() == 1
        if index is not None and is_alone and len(index) < self.size:
            means = batch_means.of_batch(e, index, skip_undefined)  # It touches only these rows.
        else:
            means = batch_means.of_all(e, index, self.size, skip_undefined)
        if len(means.values):
            self._move(means)
        return means.counts

    def _move(self, means: batch_means.Means) -> None:
        e, rows, present = arguments.refuse_recomputing(means.values, 0), means.rows, means.present
        prox, is_auto = self._prox, self.lr == "auto"
        if rows is not None and prox is not None:
            prox = cast(Operator, prox)._at(self.center, rows)

        self._last_call.follow(self.center, self.values)
        old = {"values": read(self.values, rows)}
        stored = read(self.center, rows)
        old["center"] = center = self._last_call.center_after_edits(
            stored, old["values"], rows, self._separable
        )
        new, is_finite = {}, e.isfinite().all()
        e = torch.where(is_finite, e, 0.0)
        if self._on_simplex:
            e, new["seen"] = self._with_absent_groups(e, present, center)
            new["last_losses"] = e

        if is_auto:
            old["statistics"] = auto_rate.after_edits(read(self.statistics, rows), center != stored)
        if is_auto and not self._on_simplex:
            new["statistics"], new["center"], new["values"] = auto_rate.move(
                old["statistics"],
                e,
                center,
                self.optimism,
                self._largest_guess,
                lambda *step: self._step(prox, *step),
            )
        elif is_auto:
            new["statistics"], rate, e = simplex_rate.rate_and_direction(
                old["statistics"], e, center
            )
            if self._entropic:  # A step of the logarithm is already a share of the weight.
                rate = rate * self.size
            new.update(self._ascend(prox, center, e, rate, simplex_rate.LEAD * self.optimism))
        else:
            # The compiler makes a graph for each value of a number, but not of a tensor.
            lr = cast(float, self.lr)
            fixed = e.new_ones(()) * lr if torch.compiler.is_compiling() else lr
            new.update(self._ascend(prox, center, e, fixed, self.optimism))

        moves = is_finite & new["values"].isfinite().all()
        if is_auto:
            moves = moves & new["statistics"].isfinite().all()
        is_seen = is_finite if present is None else is_finite & present
        if self._separable:
            moves = moves & is_seen
        for name, value in new.items():
            buffer = getattr(self, name)
            new[name] = torch.where(moves, value, old[name] if name in old else read(buffer, rows))
            write(buffer, rows, new[name])
        self._last_call.record(new["center"], new["values"], rows, means.values, is_seen)

    def _ascend(
        self, prox: Prox | None, center: Tensor, e: Tensor, rate: Scalar, optimism: float
    ) -> dict[str, Tensor]:
        """Return the buffers after a step of the formula in the class's docstring."""
        if self._entropic:
            logits = (self._logits(center) + rate * e).log_softmax(0)
            values = (logits + optimism * rate * e).softmax(0)
            return {"log_center": logits, "center": logits.exp(), "values": values}
        center = self._step(prox, center, e, rate)
        values = self._step(prox, center, e, optimism * rate) if optimism else center
        return {"center": center, "values": values}

    def _step(self, prox: Prox | None, point: Tensor, direction: Tensor, rate: Any) -> Tensor:
        target: Tensor = point + rate * direction
        if prox is None:
            return target
        if isinstance(rate, Tensor) and not self._separable:  # Such a prox takes one step size.
            rate = rate.mean()
        return checks.apply_prox(prox, target, rate)

    def _with_absent_groups(
        self, losses: Tensor, present: Tensor | None, center: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Fill in the losses of groups that the batch lacks, and return which have been seen.

        An absent group keeps its last loss. One that has never been seen gets the weighted mean of
        the others, which leaves its weight as it is.
        """
        if present is None:
            return losses, torch.ones_like(losses)
        losses, seen = torch.where(present, losses, self.last_losses), self.seen.maximum(present)
        weights = (center + torch.finfo(center.dtype).eps) * seen
        mean = ((weights * losses).sum() / weights.sum()).nan_to_num(0.0)
        return torch.where(seen > 0, losses, mean), seen

    def _logits(self, center: Tensor) -> Tensor:
        """Return log(center), and the stored logarithm wherever `center` has underflowed."""
        tiny = torch.finfo(center.dtype).tiny
        return torch.where(center >= tiny, center.log(), self.log_center.clamp_max(math.log(tiny)))

    # State.

    def _unsaved_tensors(self) -> list[Tensor]:
        """Return what `repeatable` must restore beside the buffers."""
        self._last_call.follow(self.center, self.values)
        return [self._last_call.table]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Multipliers":
        super()._apply(fn, recurse)
        self._last_call.follow(self.center, self.values)
        return self

    def _added_buffers(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in _ADDED_IN_FORMAT_2 if hasattr(self, name)}

    def _add_missing_buffers(self) -> None:
        with Neutral():
            if not hasattr(self, "_on_simplex"):
                self._on_simplex = self._entropic or arguments.is_simplex(self._prox, self.center)
                self.register_buffer("format_version", self.center.new_ones((), dtype=torch.long))
            shapes: dict[str, tuple[int, ...]] = {}
            if self._on_simplex:
                shapes.update(last_losses=(self.size,), seen=(self.size,))
            if self.lr == "auto":
                shapes.update(statistics=(len(auto_rate.ROWS), self.size))
            for name, shape in shapes.items():
                if not hasattr(self, name):
                    self.register_buffer(name, self.center.new_zeros(shape))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        with Neutral(self.buffers):
            # It is a buffer because safetensors and entry-by-entry loaders take nothing else.
            self.format_version.fill_(_NEWEST_FORMAT if self._added_buffers() else 1)
            if not self.center.is_meta:  # A loader could not tell that `values` was edited.
                last = self._last_call
                last.follow(self.center, self.values)
                center = last.center_after_edits(self.center, self.values, None, self._separable)
                if hasattr(self, "statistics"):
                    is_edited = center != self.center
                    self.statistics.copy_(auto_rate.after_edits(self.statistics, is_edited))
                self.center.copy_(center)
                last.table[:2] = torch.stack([center, self.values])
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        found = state_dict.setdefault(prefix + "format_version", torch.tensor(1, device="cpu"))
        if not found.is_meta and not 1 <= round(float(found)) <= _NEWEST_FORMAT:
            raise ValueError(
                f"state_dict has {prefix}format_version {int(found)} and this release reads up to "
                f"{_NEWEST_FORMAT}; upgrade torch_minmax"
            )
        # A state of format 1, or of a fixed rate, starts the added buffers afresh.
        if (center := state_dict.get(prefix + "center")) is not None:
            for name, buffer in self._added_buffers().items():
                state_dict.setdefault(prefix + name, center.new_zeros(buffer.shape))
        if not hasattr(self, "statistics"):
            state_dict.pop(prefix + "statistics", None)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        with Neutral():
            self._last_call = LastCall(self.center, self.values)
