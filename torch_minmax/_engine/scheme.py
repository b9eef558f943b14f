"""Runs a method's rules on blocks of parameters, and keeps their state."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._interop.scaler import Unscaled
from .._interop.sharding import local, whole
from .._interop.torch_calls import is_capturing
from .._kernels.blocks import WRITTEN, ParameterBlock
from .._kernels.vector import Vector, copy_all
from .._types import Entry, Group
from ..prox._entropic import EntropicSimplex
from . import entries
from .base import StagedOptimizer
from .method import ANCHOR
from .parameters import name_of, parameters_of, warn_of_different_losses
from .sweep import Sweep


def iterate_of(block: ParameterBlock) -> Vector:
    """Where the iteration began, which is the point itself until a stage has moved it."""
    block.state[ANCHOR].assign(block.point, when=not block.saved)
    return block.state[ANCHOR]


class Scheme(StagedOptimizer):
    """The base of a method that is described by its rules."""

    def _take_stage(self, stage: int, sweep: Sweep) -> bool:
        """Update the parameters. True ends the iteration."""
        sweep.apply(self._method.rules[stage])
        return stage + 1 == len(self._method.rules)

    def _is_alone(self) -> bool:
        """Whether no companion, scaler, compiler or CUDA graph has a part in this step."""
        attended = self._observers or self._workspace.called_compiled or "found_inf" in vars(self)
        return not (attended or (torch.cuda.is_initialized() and is_capturing()))

    def _repeats_stage(self) -> bool:
        shortcut = self._workspace.shortcuts.get(self.param_groups[0]["stage"])
        try:
            if shortcut is None or not (self._is_alone() and shortcut.take(self)):
                return False
        except BaseException:
            self._abandon()
            raise
        self._enter_stage(shortcut.next_stage)
        return True

    def _advance(self, stage: int, gradients: Unscaled) -> bool:
        method, first = self._method, self.param_groups[0]
        sweep = Sweep(self, method, self._workspace, gradients)
        anchored = ANCHOR in method.memory_of(first)
        if not sweep.skipped:
            if method.coupled(first) and not anchored:
                self._check_all_parameters()
            if stage and anchored:
                self._warn_of_partial_gradients(sweep)
            if self._observers:
                self._announce_stage(stage)
        if method.capturable:
            for members in sweep.members:
                if members.group.get("capturable"):
                    _place_rate(members.group)
        try:
            finished = self._take_stage(stage, sweep)
        except BaseException:
            self._abandon()
            raise
        if anchored:
            if sweep.idle and (stage or method.stages):
                self._return(sweep.idle)
            if finished:
                sweep.forget()
        self._enter_stage(0 if finished else stage + 1)
        if method.rules and self._is_alone():
            sweep.leave_shortcut(stage)
        if self._observers and finished and not sweep.skipped:
            self._announce_iterate(stage + 1)
        return finished

    # Looking ahead.

    def _warn_of_partial_gradients(self, sweep: Sweep) -> None:
        flags = [flag for members in sweep.members for flag in members.operands.saved]
        odd = [param for param in sweep.idle if self.state.get(param, {}).get("saved")]
        if True in flags and False in flags:
            odd.append([p for members in sweep.members for p in members.params][flags.index(False)])
        if odd and "losses" not in self._workspace.warned:
            warn_of_different_losses(self, odd[0])
            self._workspace.warned.add("losses")

    def _return_to_iterate(self) -> None:
        self._return(parameters_of(self))

    def _return(self, params: list[Tensor]) -> None:
        away = [p for p in params if ANCHOR in (entry := self.state.get(p, {})) and entry["saved"]]
        # One that was resized is refused at its next stage.
        fitting = [param for param in away if self.state[param][ANCHOR].shape == param.shape]
        copy_all(list(map(local, fitting)), [local(self.state[p][ANCHOR]) for p in fitting])
        torch.autograd.graph.increment_version(fitting)
        for param in away:
            self.state[param]["saved"] = False

    # State.

    def _allocate(self, group: Group, param: Tensor) -> None:
        entry = self.state.setdefault(param, {})
        entries.complete(entry, self._method, group, param, self._workspace.flags)

    def _fill_state(self) -> None:
        super()._fill_state()
        for entry in self.state.values():
            if WRITTEN in entry:  # stays unknown if the checkpoint that is loaded has none
                entry[WRITTEN].fill_(math.nan)

    def _restored_entry(
        self, saved: Mapping[str, Any], group: Group, param: Tensor, name: str
    ) -> Entry:
        return entries.restored(saved, self._method, group, param, name)

    # With capturable=True, all that a graph reads is on the device before the first step.

    def _check_group(self, group: Group) -> None:
        if not group.get("capturable"):
            return
        if group.get("check_finite"):
            raise ValueError("check_finite reads from the device; with capturable, leave it False")
        for param in group["params"]:
            if isinstance(prox := self._method.prox(group), EntropicSimplex):
                prox._check_start(whole(param.detach()), name_of(self, param))

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        self._prepare_for_capture(param_group)

    def _adopt(self, groups: list[Group], state: dict[Tensor, Entry]) -> None:
        for own, new in zip(self.param_groups, groups, strict=True):
            if own.get("capturable") and isinstance(own["lr"], Tensor):
                new["lr"] = own["lr"].fill_(float(new["lr"]))
        super()._adopt(groups, state)
        for group in self.param_groups:
            self._prepare_for_capture(group)

    def _prepare_for_capture(self, group: Group) -> None:
        if not (group.get("capturable") and (params := group["params"])):
            return
        with self._neutral():
            if not isinstance(group["lr"], Tensor):
                double = any(param.dtype.to_real() == torch.float64 for param in params)
                dtype = torch.float64 if double else torch.float32
                group["lr"] = torch.full((), group["lr"], dtype=dtype, device=params[0].device)
            _place_rate(group)
            for param in params:
                if not is_lazy(param):
                    self._allocate(group, param)


def _place_rate(group: Group) -> None:
    """A graph cannot replay the read of a rate on the CPU, so move the user's own tensor."""
    rate, first = group["lr"], group["params"][0]
    if isinstance(rate, Tensor) and rate.is_cpu and not first.is_cpu:
        moved = (rate.float() if first.is_mps else rate).to(first.device)
        try:
            torch.utils.swap_tensors(rate, moved)
        except RuntimeError:  # something holds a view of it
            group["lr"] = moved
            warnings.warn(
                f"with capturable=True, lr was copied to {first.device}; change group['lr'] in "
                "place from now on, not the tensor that you passed",
                RuntimeWarning,
                stacklevel=2,
            )
