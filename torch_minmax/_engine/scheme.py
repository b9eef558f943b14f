"""Joins a method's rule with a direction and a geometry, and keeps their state."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._interop.scaler import Unscaled
from .._interop.sharding import whole
from .._kernels.agreement import Agreement
from .._kernels.blocks import WRITTEN, Scratch
from .._kernels.directions import Plain
from .._tensors import working_dtype
from .._types import Group
from ..prox._entropic import EntropicSimplex
from . import checkpoint
from .base import StagedOptimizer
from .parameters import name_of
from .rollback import Rollback
from .sweep import Sweep

# What the methods remember. Which of them a parameter has can depend on its group's prox.
_MEMORY = ("anchor", "previous", "center", "log_center", WRITTEN)


class Scheme(StagedOptimizer):
    """A method whose update is a rule for one block of parameters."""

    _direction: ClassVar[Plain] = Plain()
    # Whether its rules are functions of the block alone, which can be traced once for all.
    _can_be_fused: ClassVar[bool] = False

    def _memory(self, group: Group) -> tuple[str, ...]:
        """The rule's buffers in this group. The flag "saved" tells whether they are filled."""
        return ()

    def _take_stage(self, stage: int, sweep: Sweep) -> bool:
        """Pass the stage's rule to `sweep.apply`. True ends the iteration."""
        raise NotImplementedError

    def _check_stage(self, stage: int, sweep: Sweep) -> None:
        """The last chance to refuse, or to warn, before anything moves."""

    def _only_adds(self, group: Group) -> bool:
        """Whether the rule adds to the point and never overwrites it."""
        return False

    def _create_transients(self) -> None:
        super()._create_transients()
        self._scratch = Scratch()
        self._agreements: dict[int, Agreement] = defaultdict(Agreement)
        self._rollback = Rollback()
        self._warned: set[str] = set()
        self._compiler_works = True

    @torch.no_grad()
    def _advance(self, stage: int, gradients: Unscaled) -> bool:
        sweep = Sweep(self, gradients)
        if not sweep.skipped:
            self._check_stage(stage, sweep)
            self._announce_stage(stage)
        try:
            finished = self._take_stage(stage, sweep)
        except BaseException:
            self._abandon()
            raise
        self._record(stage=0 if finished else stage + 1)
        torch.clear_autocast_cache()  # an enclosing autocast holds casts of the old weights
        if finished and not sweep.skipped:
            self._announce_iterate(stage + 1)
        return finished

    # State.

    def _buffers(self, group: Group) -> tuple[str, ...]:
        memory = self._memory(group)
        return (*memory, *self._direction.buffers(group)) if memory else ()

    def _allocate(self, group: Group, param: Tensor) -> None:
        """Make what state is missing, and cast the rest as the parameter was."""
        entry, memory = self.state[param], self._memory(group)
        if not memory or memory[0] not in entry:  # a new parameter, or its group has another prox
            entry["saved"] = False
            for name in _MEMORY:
                entry.pop(name, None)
        wide = working_dtype(param.dtype)
        for name in self._buffers(group):
            if name not in entry:
                entry[name] = (
                    param.detach().clone() if name == WRITTEN else checkpoint.new_buffer(param)
                )
            entry[name] = entry[name].to(param.device, param.dtype if name == WRITTEN else wide)
        if self._direction.counts_steps:
            entry["step"] = torch.as_tensor(entry.get("step", 0)).to(param.device, torch.float32)
        if group.get("capturable"):
            entry["saved"] = torch.as_tensor(entry["saved"]).to(param.device, wide.to_real())

    def _fill_state(self) -> None:
        super()._fill_state()
        for entry in self.state.values():
            if WRITTEN in entry:  # stays unknown if the checkpoint that is loaded has none
                entry[WRITTEN].fill_(math.nan)

    def _restored_entry(
        self, saved: Mapping[str, Any], group: Group, param: Tensor, name: str
    ) -> dict[str, Any]:
        own = self._memory(group)[:1]
        if not any(key in saved for key in own) and any(key in saved for key in _MEMORY):
            raise ValueError(
                f"state_dict was saved with another kind of prox for {name}; callables are not "
                "stored, so build the optimizer with the prox that it was saved with"
            )
        needed = ["saved", *(own if saved.get("saved") else ())]
        if self._direction.counts_steps:
            needed += ["step", *self._direction.buffers(group)]
        checkpoint.check_keys(saved, needed, name)
        entry: dict[str, Any] = {"saved": bool(saved["saved"])}
        for key, value in saved.items():
            if key == "step":
                entry[key] = torch.as_tensor(value).to(param.device, torch.float32, copy=True)
            elif key != "saved":
                entry[key] = checkpoint.restored_buffer(value, param, name)
        written = entry.pop(WRITTEN, None)
        if written is not None and not whole(written).isnan().any():
            entry[WRITTEN] = written.to(param.dtype)
        return entry

    # With capturable=True, all that a graph reads is on the device before the first step.

    def _check_group(self, group: Group) -> None:
        if not group.get("capturable"):
            return
        if group.get("check_finite"):
            raise ValueError("check_finite reads from the device; with capturable, leave it False")
        for param in group["params"]:
            if isinstance(prox := self._prox(group), EntropicSimplex):
                prox._check_start(whole(param.detach()), name_of(self, param))

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        self._prepare_for_capture(param_group)

    def _adopt(self, groups: list[Group], state: dict[Tensor, dict[str, Any]]) -> None:
        for own, new in zip(self.param_groups, groups, strict=True):
            if own.get("capturable") and isinstance(own["lr"], Tensor):
                new["lr"] = own["lr"].fill_(float(new["lr"]))
        super()._adopt(groups, state)
        for group in self.param_groups:
            self._prepare_for_capture(group)

    @torch.no_grad()
    def _prepare_for_capture(self, group: Group) -> None:
        params = group["params"] if group.get("capturable") else []
        if params and not isinstance(group["lr"], Tensor):
            double = any(param.dtype.to_real() == torch.float64 for param in params)
            dtype = torch.float64 if double else torch.float32
            group["lr"] = torch.full((), group["lr"], dtype=dtype, device=params[0].device)
        for param in params:
            if not is_lazy(param):
                self._allocate(group, param)
