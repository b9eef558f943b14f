"""The base class of the methods that are written as update rules on blocks of parameters."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._interop.scaler import Unscaled
from .._interop.sharding import local
from .._interop.torch_calls import is_capturing
from .._kernels.blocks import WRITTEN, ParameterBlock
from .._kernels.vector import Vector, copy_all
from .._types import Entry, Group
from ..prox._entropic import EntropicSimplex
from . import capturable, parameters, state
from .base import StagedOptimizer
from .method import ANCHOR
from .sweep import Sweep


def iterate_of(block: ParameterBlock) -> Vector:
    """Return the iterate zₖ. At the first stage, copy it from the parameters."""
    block.state[ANCHOR].assign(block.point, when=not block.saved)
    return block.state[ANCHOR]


class Scheme(StagedOptimizer):
    """Runs the rules of `self._method`, and keeps the state that they need."""

    def _take_stage(self, stage: int, sweep: Sweep) -> bool:
        """Update the parameters, and return True if that ends the iteration."""
        rules = self._method.rules
        sweep.apply(rules[stage])
        return stage + 1 == len(rules)

    def _advance(self, stage: int, gradients: Unscaled) -> bool:
        method, workspace, first = self._method, self._workspace, self.param_groups[0]
        sweep = Sweep(self, method, workspace, gradients)
        looks_ahead = method.looks_ahead
        if not sweep.skipped:
            if looks_ahead:
                workspace.edits.before_stage(self, stage)
                self._check_stages_agree(sweep)
            elif method.coupled(first):
                self._check_all_parameters()
            for observer in self._observers:
                observer.before_stage(stage)
        try:
            finished = self._take_stage(stage, sweep)
        except BaseException:
            self._abandon()
            raise
        if looks_ahead:
            if sweep.idle and (stage or method.stages):
                self._restore_from_anchor(sweep.idle)
            for active in sweep.groups if finished else ():
                for entry in active.entries:
                    entry["saved"] = False
            if finished and method.stages:
                workspace.rollback.forget()
        elif is_capturing():
            workspace.captured.append([*workspace.pool.values(), *workspace.rollback.backups])
        self._enter_stage(0 if finished else stage + 1)
        if finished and not sweep.skipped:
            for observer in self._observers:
                observer.after_iteration(stage + 1)
        if looks_ahead:
            workspace.edits.after_stage(self, sweep.in_use)
        return finished

    # Methods that look ahead.

    def _check_stages_agree(self, sweep: Sweep) -> None:
        """Check that the parameters at a look-ahead point are those that the stage implies."""
        if self.param_groups[0]["stage"] == 0:
            for active in sweep.groups:
                if True in active.operands.saved:
                    parameters.refuse_copied_groups(self._method.name)
            return
        if self._method.needs_one_batch:  # The loss is the same, but it may route or drop layers.
            return
        odd = []
        for active in sweep.groups:
            saved = active.operands.saved
            if not all(saved):
                odd += [p for p, flag in zip(active.params, saved, strict=True) if not flag]
        if not (odd or sweep.idle) or "losses" in self._workspace.warned:
            return
        if odd and not any(entry.get("saved") for entry in self.state.values()):
            odd = []  # The earlier stages were skipped altogether, as after an overflow.
        odd = [param for param in sweep.idle if self.state.get(param, {}).get("saved")] + odd
        if odd:
            parameters.warn_of_different_losses(self, odd[0])
            self._workspace.warned.add("losses")

    def _return_to_iterate(self) -> None:
        self._restore_from_anchor(parameters.parameters_of(self))
        self._workspace.rollback.restore(self.state)
        self._workspace.edits.reset()

    def _restore_from_anchor(self, params: list[Tensor]) -> None:
        moved = [p for p in params if ANCHOR in (entry := self.state.get(p, {})) and entry["saved"]]
        # A parameter that was resized is left out here, and refused at its next stage.
        fitting = [param for param in moved if self.state[param][ANCHOR].shape == param.shape]
        copy_all([local(p) for p in fitting], [local(self.state[p][ANCHOR]) for p in fitting])
        torch.autograd.graph.increment_version(fitting)
        for param in moved:
            self.state[param]["saved"] = False

    # State.

    def _allocate(self, group: Group, param: Tensor) -> None:
        entry = self.state.setdefault(param, {})
        state.complete(entry, self._method, group, param, self._workspace.flags)

    def _fill_state(self) -> None:
        super()._fill_state()
        for entry in self.state.values():
            if WRITTEN in entry:  # NaN marks it as unknown, in case the checkpoint lacks it.
                entry[WRITTEN].fill_(math.nan)

    def state_dict(self) -> dict[str, Any]:
        """Return all state, including the stage. Callables such as `prox` are left out."""
        # If an option was changed since a parameter's last step, its entry lacks the buffers that
        # loading asks for. A completed copy is saved, so that saving does not change the run.
        originals = {}
        try:
            for group in self.param_groups:
                needed = {"saved", *self._method.buffers_of(group)}
                for param in group["params"]:
                    if (entry := self.state.get(param)) and not needed <= entry.keys():
                        originals[param], self.state[param] = entry, dict(entry)
                        with self._neutral():
                            self._allocate(group, param)
            return super().state_dict()
        finally:
            self.state.update(originals)

    def _restored_entry(
        self, saved: Mapping[str, Any], group: Group, param: Tensor, name: str
    ) -> Entry:
        return state.restored(saved, self._method, group, param, name)

    # With capturable=True, the state and `lr` are put on the device before the first step.

    def _check_group(self, group: Group) -> None:
        if group.get("capturable") and group.get("check_finite"):
            raise ValueError("check_finite reads from the device; with capturable, leave it False")

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        self._prepare_for_capture(param_group)

    def _replace_state(self, groups: list[Group], new_state: dict[Tensor, Entry]) -> None:
        for own, new in zip(self.param_groups, groups, strict=True):
            if own.get("capturable") and isinstance(own["lr"], Tensor):
                new["lr"] = own["lr"].fill_(float(new["lr"]))
        for param, entry in new_state.items() if self._workspace.captured else ():
            self._workspace.flags.load_in_place(entry, self.state.get(param, {}))
        self._workspace.checked_starts.update(id(p) for p, e in new_state.items() if e["saved"])
        self._workspace.rollback.forget()
        self._workspace.edits.reset()
        super()._replace_state(groups, new_state)
        for group in self.param_groups:
            self._prepare_for_capture(group)

    def _prepare_for_capture(self, group: Group) -> None:
        if not (group.get("capturable") and group["params"]):
            return
        prox = self._method.prox(group)
        with self._neutral():
            capturable.make_lr_a_tensor(group)
            for param in group["params"]:
                if is_lazy(param):
                    continue
                self._allocate(group, param)
                # The check waits for the device, so it is made now if possible. Weights that are
                # filled in later fail it here, and are checked again at their first step.
                if isinstance(prox, EntropicSimplex):
                    with suppress(ValueError):
                        parameters.check_weights(self, param, prox, is_start=True)
                        self._workspace.checked_starts.add(id(param))
