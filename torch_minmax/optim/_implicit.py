"""What the clairvoyant methods share: their stages, and the state of the accelerated inner loop."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._engine import checkpoint
from .._engine.method import ANCHOR
from .._engine.parameters import parameters_of
from .._engine.scheme import Scheme
from .._engine.sweep import Sweep
from .._interop.sharding import full_tensor, norm
from .._kernels.blocks import setting
from .._tensors import working_dtype
from .._types import Entry, Group, Scalar
from ..prox._base import is_elementwise
from ._flat import FlatParameters, real_numel
from ._inner_loop import VECTORS, InnerLoop, Stage

FIELD = "field"  # the buffer in which a rule leaves F for the accelerated loop
_KEYS = [*(field.name for field in fields(InnerLoop)), "rates"]


def pairs_of(group: Group) -> int:
    """The secant pairs to keep; 0 for the plain loop."""
    history, most = group.get("history", 0), group["inner_steps"] - 1
    return int(most if history is None else min(history, most))


class Implicit(Scheme):
    """The state of the first parameter that has a gradient holds the inner loop."""

    def _plain_stage(self, sweep: Sweep) -> None:
        """wₘ = M(z, F(wₘ₋₁), P)"""
        raise NotImplementedError

    def _note_field(self, sweep: Sweep) -> None:
        """Fill the anchor and the buffer FIELD."""
        raise NotImplementedError

    def _per_rate(self, flat: FlatParameters, like: Tensor) -> Tensor:
        """P/η"""
        return torch.ones_like(like)

    def _steps(self, flat: FlatParameters, like: Tensor) -> Tensor:
        """P"""
        steps = self._per_rate(flat, like)
        for part, active in zip(flat.by_group(steps), flat.groups, strict=True):
            part.mul_(setting(active.group, "lr", like.device))
        return steps

    def _take_stage(self, stage: int, sweep: Sweep) -> bool:
        shared = self.param_groups[0]
        left, tol = max(shared["inner_steps"] - stage - 1, 0), shared["tol"]
        if not sweep.groups:
            return bool(not left or (tol is not None and not sweep.skipped))
        if pairs_of(shared):
            fallible = not all(is_elementwise(active.prox) for active in sweep.groups)
            guard = self._workspace.rollback.guard
            with guard(self._made(), self.state) if fallible else nullcontext():
                return self._accelerated_stage(sweep, left, tol)
        before = [] if tol is None else [param.clone() for param in self._made()]
        self._plain_stage(sweep)
        return bool((tol is not None and self._has_settled(stage, before, tol)) or not left)

    # The plain loop.

    def _made(self) -> list[Tensor]:
        return [param for param in parameters_of(self) if not is_lazy(param)]

    def _has_settled(self, stage: int, before: list[Tensor], tol: float) -> bool:
        params, progress = self._made(), self.param_groups[0]
        distance = norm(old.sub_(new) for old, new in zip(before, params, strict=True))
        first = progress["first_distance"] if stage else distance
        if stage and not distance <= progress["last_distance"]:
            rounding = 8 * max(torch.finfo(param.dtype).eps for param in params) * norm(params)
            if not distance <= rounding:
                warnings.warn(
                    f"{self._method.name}'s inner steps are growing: lr is too large for a "
                    "contraction (keep it under 1/L, or set history), or the closure is random "
                    "(see torch_minmax.repeatable)",
                    RuntimeWarning,
                    stacklevel=2,
                )
        self._record(first_distance=first, last_distance=distance)
        return bool(distance <= tol * first)

    # The accelerated loop.

    def _accelerated_stage(self, sweep: Sweep, left: int, tol: float | None) -> bool:
        goes_on = all(entry.get("saved") for active in sweep.groups for entry in active.entries)
        self._note_field(sweep)
        flat = FlatParameters(sweep.groups)
        point, entry = flat.vector(flat.params), flat.entries[0]
        held = entry.get("vectors")
        if held is None or held.shape != self._shape(len(point)):
            goes_on = False
            self._hold_loop(entry, point)
        entry["vectors"] = entry["vectors"].to(point)
        loop = InnerLoop(*(entry[key] for key in _KEYS[:-1]))
        if not (goes_on and loop.gradients):
            entry["rates"] = tuple(_fixed_rate(active.group, point) for active in flat.groups)
            loop.restart(self._steps(flat, point).sqrt_())

        def prox(vector: Tensor, share: float) -> Tensor:
            return flat.prox(vector, [share * rate for rate in entry["rates"]])

        constrained = any(active.prox is not None for active in flat.groups)
        stage = Stage(loop, flat.buffer(ANCHOR), prox if constrained else None)
        point, finished = stage.take(point, flat.buffer(FIELD), left, tol)
        flat.write(point)
        entry.update(vars(loop))
        return finished

    def _shape(self, entries: int) -> tuple[int, int]:
        return VECTORS + 2 * pairs_of(self.param_groups[0]), entries

    def _hold_loop(self, holder: Entry, like: Tensor) -> None:
        for entry in self.state.values():
            if "vectors" in entry:
                for key in _KEYS:
                    del entry[key]
        holder.update(vars(InnerLoop(like.new_zeros(self._shape(len(like))))), rates=())

    def _fill_state(self) -> None:
        super()._fill_state()
        params = [param for param in self._made() if param.requires_grad]
        if params and pairs_of(self.param_groups[0]) and "vectors" not in self.state[params[0]]:
            dtype, size = working_dtype(params[0].dtype).to_real(), sum(map(real_numel, params))
            like = torch.empty(size, dtype=dtype, device=params[0].device)
            self._hold_loop(self.state[params[0]], like)

    def _restored_entry(
        self, saved: Mapping[str, Any], group: Group, param: Tensor, name: str
    ) -> Entry:
        others = {key: value for key, value in saved.items() if key != "vectors"}
        entry = super()._restored_entry(others, group, param, name)
        if "vectors" in saved:
            checkpoint.check_keys(saved, _KEYS, name)
            entry["vectors"] = full_tensor(saved["vectors"]).to(param.device, copy=True)
        return entry


def _fixed_rate(group: Group, like: Tensor) -> Scalar:
    """A schedule must not change the equation that the loop is solving."""
    rate = setting(group, "lr", like.device)
    return rate.clone() if isinstance(rate, Tensor) else rate
