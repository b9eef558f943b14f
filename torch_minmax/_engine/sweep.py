"""One stage's pass over the parameters: check them all, then apply a rule to them."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter, itemgetter
from typing import Any

import torch
from torch import Tensor

from .._interop import sharding
from .._interop.scaler import Unscaled
from .._kernels import compiled
from .._kernels.blocks import Operands, blocks
from .._kernels.geometry import Rule, geometry_of
from .._kernels.vector import count
from .._tensors import working_dtype
from .._types import Group
from ..prox._base import is_elementwise
from ..prox._entropic import EntropicSimplex
from .parameters import check_gradient, check_state, name_of, refuse_shared


@dataclass
class Members:
    """A group's parameters that have a gradient, and their state."""

    group: Group
    params: list[Tensor]
    entries: list[dict[str, Any]]
    # Points, gradients and buffers; None if some state must first be made or cast.
    columns: list[list[Tensor]] | None


class Sweep:
    """Building it refuses all that can be foreseen, and changes nothing."""

    def __init__(self, scheme: Any, gradients: Unscaled) -> None:
        self._scheme, self._half_scale = scheme, gradients.half_scale
        self.skipped = gradients.overflowed
        self.idle: list[Tensor] = []  # the parameters that take no part
        self.members = [self._checked(group) for group in scheme.param_groups]
        self._check_memory()

    def apply(
        self, rule: Rule, groups: Iterable[Group] | None = None, guarded: bool = False
    ) -> None:
        """Update every parameter that has a gradient, in all groups or in these.

        Groups whose prox can fail go first and under a guard, so a failure changes nothing;
        `guarded` says that the caller has one already.
        """
        scheme = self._scheme
        chosen = set(map(id, scheme.param_groups if groups is None else groups))
        work = [
            members for members in self.members if members.params and id(members.group) in chosen
        ]
        safe: list[Members] = []
        fallible: list[Members] = []
        for members in work:
            (safe if guarded or is_elementwise(scheme._prox(members.group)) else fallible).append(
                members
            )
        if fallible:
            with scheme._rollback.guard([p for m in fallible for p in m.params], scheme.state):
                for members in fallible:
                    self._update(rule, members)
        for members in safe:
            self._update(rule, members)

    # Checks.

    def _checked(self, group: Group) -> Members:
        scheme = self._scheme
        params: list[Tensor] = []
        for param in group["params"]:
            (self.idle if self.skipped or param.grad is None else params).append(param)
        entries = [scheme.state.get(param, {}) for param in params]
        members = Members(group, params, entries, self._columns(group, params, entries))
        if members.columns is None or group.get("check_finite"):
            for param, entry in zip(params, entries, strict=True):
                check_gradient(scheme, group, param)
                check_state(scheme, param, ((n, entry.get(n)) for n in scheme._buffers(group)))
        if scheme._prox(group) is not None:
            self._check_prox(members)
        return members

    def _columns(
        self, group: Group, params: list[Tensor], entries: list[dict[str, Any]]
    ) -> list[list[Tensor]] | None:
        """The tensors of an update, if they all agree with their parameters."""
        names = self._scheme._buffers(group)
        if not (params and all(entries)):
            return None
        try:
            buffers = [list(map(itemgetter(name), entries)) for name in names]
        except KeyError:
            return None
        columns = [params, list(map(attrgetter("grad"), params)), *buffers]
        agreement = self._scheme._agreements[id(group)]
        return columns if agreement.holds(names, columns, sharding.are_ordinary(params)) else None

    def _check_prox(self, members: Members) -> None:
        scheme, group = self._scheme, members.group
        prox = scheme._prox(group)
        flattened = not is_elementwise(prox) and scheme._original_groups.is_flattened(group)
        for param, entry in zip(members.params, members.entries, strict=True):
            if param.is_complex():
                raise TypeError(
                    f"{name_of(scheme, param)} is complex, and a prox takes real tensors; "
                    "optimize torch.view_as_real of it"
                )
            if flattened or (sharding.is_fragment(param) and not is_elementwise(prox)):
                raise RuntimeError(
                    f"{name_of(scheme, param)} was flattened by a wrapper such as FSDP1 or "
                    "DeepSpeed, so its prox would not see the model's tensors; use an elementwise "
                    "prox, or shard with fully_shard (FSDP2)"
                )
            if isinstance(prox, EntropicSimplex) and not group.get("capturable"):
                if not entry:
                    prox._check_start(sharding.whole(param.detach()), name_of(scheme, param))
                elif param.is_cpu:  # elsewhere this would wait for the device
                    prox._check_weights(sharding.whole(param.detach()), name_of(scheme, param))

    def _check_memory(self) -> None:
        """Only updates that just add to a point allow parameters to share memory."""
        scheme = self._scheme
        held = [param for param in self.idle if scheme.state.get(param)]
        params = [param for members in self.members for param in members.params] + held
        pairs = scheme._shared_memory.pairs(params) if not self.skipped else []
        for pair in pairs:
            groups = [g for g in scheme.param_groups if not set(pair).isdisjoint(g["params"])]
            copied = any(working_dtype(param.dtype) != param.dtype for param in pair)
            if copied or not all(map(scheme._only_adds, groups)):
                refuse_shared(scheme, *pair)

    # The update.

    def _update(self, rule: Rule, members: Members) -> None:
        scheme, group, params = self._scheme, members.group, members.params
        names, prox = scheme._buffers(group), scheme._prox(group)
        columns = members.columns
        if columns is None:
            for param in params:
                scheme._allocate(group, param)
            members.entries = [scheme.state[param] for param in params]
            columns = [params, list(map(attrgetter("grad"), params))]
            columns += [list(map(itemgetter(name), members.entries)) for name in names]
        if not sharding.are_ordinary(params) or any(map(Tensor.is_complex, params)):
            columns = [list(map(_real_and_local, column, params)) for column in columns]
        entries = members.entries
        steps, saved = [entry.get("step") for entry in entries], [e["saved"] for e in entries]
        operands = Operands(group, names, columns, params, steps, saved, self._half_scale)
        compiled_pass, rest = self._compiled_pass(rule, operands)
        if scheme._direction.counts_steps:
            count(steps)  # type: ignore[arg-type]
        for block in blocks(rest, scheme._scratch, elementwise=prox is None):
            geometry = geometry_of(prox)(prox, block, sharding.map_whole)
            rule(block, scheme._direction(block), geometry)
        compiled_pass()
        # Fused kernels and local views write behind autograd's back.
        torch.autograd.graph.increment_version(params)
        for entry, flag in zip(entries, saved, strict=True):
            if flag is not True:
                entry["saved"] = flag.fill_(1) if isinstance(flag, Tensor) else True

    def _compiled_pass(self, rule: Rule, operands: Operands) -> tuple[Callable[[], None], Operands]:
        """What `fused=True` or a compiled `step` does in one pass, and what that leaves."""
        scheme, fused = self._scheme, operands.group.get("fused")
        if scheme._can_be_fused and (fused or scheme._called_compiled) and scheme._compiler_works:
            prox = scheme._prox(operands.group)
            try:
                run, rows = compiled.plan(
                    rule, scheme._direction, prox, operands, scheme._can_be_captured
                )
                return run, operands.select(rows)
            except compiled.NotCovered as reason:
                scheme._compiler_works = not isinstance(reason, compiled.NotCompiled)
                if fused and "fused" not in scheme._warned:
                    scheme._warned.add("fused")
                    message = f"fused=True has no effect, since {reason}; taking the usual path"
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
        return lambda: None, operands


def _real_and_local(tensor: Tensor, param: Tensor) -> Tensor:
    tensor = sharding.local(sharding.placed_like(tensor, param))
    return torch.view_as_real(tensor.resolve_conj()) if param.is_complex() else tensor
