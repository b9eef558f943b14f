"""One stage's pass over the parameters: read and check them all, then apply a rule to them."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from .._interop.callers import warn_caller
from .._interop.scaler import ScalerSearch, Unscaled
from .._interop.sharding import joint_norm
from .._interop.wrappers import OriginalGroups
from .._kernels.blocks import Operands, ParameterBlock, Pool
from .._kernels.compiled import NotCompiled
from .._kernels.foreach import MULTI_TENSOR
from .._kernels.geometry import Rule
from .._kernels.normalization import STATISTICS
from .._kernels.unit_steps import tensor_norms
from .._kernels.vector import Vector
from .._tensors import working_dtype
from .._types import Entry, Group, Prox
from ..prox._base import is_elementwise
from ..prox._entropic import EntropicSimplex
from . import parameters, state
from .capturable import DeviceFlags, move_lr_to_device
from .edits import EditWatch
from .method import Method
from .plan import GroupPlan
from .rollback import Rollback
from .second_pass import SecondPassWatch

_NO_STATE: Entry = {}


@dataclass
class Workspace:
    """What an optimizer derives and reuses between steps. None of it is saved."""

    plans: dict[int, GroupPlan] = field(default_factory=dict)  # by the position of the group
    pool: Pool = field(default_factory=dict)
    flags: DeviceFlags = field(default_factory=DeviceFlags)
    rollback: Rollback = field(default_factory=Rollback)
    shared_memory: parameters.SharedMemory = field(default_factory=parameters.SharedMemory)
    original_groups: OriginalGroups = field(default_factory=OriginalGroups)
    # Work space that a captured CUDA graph points to, which must never be freed.
    captured: list[list[Tensor]] = field(default_factory=list)
    # The identities of capturable entropic parameters whose start has passed its check.
    checked_starts: set[int] = field(default_factory=set)
    edits: EditWatch = field(default_factory=EditWatch)
    scaler: ScalerSearch = field(default_factory=ScalerSearch)
    second_pass: SecondPassWatch = field(default_factory=SecondPassWatch)
    warned: set[str] = field(default_factory=set)
    called_compiled: bool = False
    compiler_works: bool = True


class ActiveGroup:
    """The parameters of one group that have a gradient, with their state, for one stage."""

    __slots__ = ("entries", "group", "key", "operands", "params", "plan", "position", "prox")
    position: int
    group: Group
    prox: Prox | None
    params: list[Tensor]
    entries: list[Entry]
    operands: Operands
    key: Hashable
    plan: GroupPlan | None  # None if the group has no plan that fits these tensors


class Sweep:
    """Constructing a sweep raises every error that can be foreseen, and changes nothing."""

    __slots__ = (
        *("_method", "_optimizer", "_scale", "_workspace"),
        *("groups", "idle", "in_use", "skipped"),
    )

    def __init__(
        self, optimizer: Optimizer, method: Method, workspace: Workspace, gradients: Unscaled
    ) -> None:
        self._optimizer, self._method, self._workspace = optimizer, method, workspace
        self.skipped, self._scale = gradients  # A stage is skipped if its gradients overflowed.
        self.idle: list[Tensor] = []  # the parameters that take no part in this stage
        self.groups: list[ActiveGroup] = []
        all_active: list[Tensor] = []
        must_be_finite: list[Tensor] = []
        for position, group in enumerate(optimizer.param_groups):
            params, grads = [], []
            for param in group["params"]:
                if (gradient := param.grad) is None or self.skipped:
                    self.idle.append(param)
                else:
                    params.append(param)
                    grads.append(gradient)
            if not params:
                continue
            active = ActiveGroup()
            active.position, active.group, active.params = position, group, params
            active.prox = prox = method.prox(group)
            self._read_state(active, grads)
            if active.plan is None:
                self._validate(active)
            if prox is not None and isinstance(prox, EntropicSimplex):
                self._check_weights(active, prox)
            self.groups.append(active)
            all_active += params
            if group.get("check_finite"):
                must_be_finite += params
        if must_be_finite:
            parameters.check_finite(optimizer, must_be_finite)
        if self.idle and all_active:
            all_active += filter(optimizer.state.get, self.idle)
        self.in_use = all_active  # the parameters that have a gradient or state
        for pair in workspace.shared_memory.pairs(all_active):
            self._check_shared_memory(pair)

    def apply(
        self, rule: Rule, groups: Iterable[Group] | None = None, guarded: bool = False
    ) -> None:
        """Update every parameter that has a gradient, in all groups or in the given ones.

        Groups whose prox can raise go first and under a rollback guard, so that a failure changes
        nothing. Pass `guarded=True` if the caller has such a guard already.
        """
        chosen = None if groups is None else {id(group) for group in groups}
        safe, fallible = [], []
        for active in self.groups:
            if chosen is not None and id(active.group) not in chosen:
                continue
            if active.prox is None or guarded or is_elementwise(active.prox):
                safe.append(active)
            else:
                fallible.append(active)
        if fallible:
            params = [param for active in fallible for param in active.params]
            with self._workspace.rollback.guard(params, self._optimizer.state):
                for active in fallible:
                    self._update(rule, active)
        for active in safe:
            self._update(rule, active)

    def edit(self, function: Callable[[ParameterBlock], None]) -> None:
        """Change every parameter that has a gradient, without a direction or a prox.

        Like a rule, the function must leave the method's buffers filled.
        """
        for active in self.groups:
            (active.plan or self._new_plan(active)).edit(function, active.operands)
            for entry in active.entries:
                entry["saved"] = True

    def norm(self, values_of: Callable[[ParameterBlock], Vector]) -> Tensor:
        """Return the norm of a vector that is given block by block, over all groups and shards.

        At least one parameter must have a gradient. This does not wait for the device.
        """
        pairs = []
        for active in self.groups:
            if active.plan is None:
                parameters.refuse_fsdp1_shards(self._optimizer, active.params)
        for active in self.groups:
            plan = active.plan or self._new_plan(active)
            pairs += plan.measure(lambda block: tensor_norms(values_of(block)), active.operands)
        return joint_norm(pairs)

    @property
    def rollback(self) -> Rollback:
        """The means to undo changes, for a method that calls a function of the user's."""
        return self._workspace.rollback

    def warn_once(self, topic: str, message: str) -> None:
        """Warn, unless the optimizer has already warned about this topic."""
        if topic not in self._workspace.warned:
            self._workspace.warned.add(topic)
            warn_caller(message)

    def _read_state(self, active: ActiveGroup, gradients: list[Tensor]) -> None:
        """Collect the group's tensors, with None for missing state, and look up its plan.

        This runs at every stage, so it uses plain loops, which are the fastest for short lists.
        """
        group, params, method = active.group, active.params, self._method
        all_state, names = self._optimizer.state, method.buffers_of(group)
        entries: list[Entry] = []
        saved: list[Any] = []
        steps: list[Any] = []
        for param in params:
            entries.append(entry := all_state.get(param, _NO_STATE))
            saved.append(entry.get("saved"))
        columns, tensors = [params, gradients], params + gradients
        for name in names:
            column: list[Any] = []
            for entry in entries:
                column.append(entry.get(name))
            columns.append(column)
            tensors += column
        if method.direction.counts_steps:
            steps = [entry.get("step") for entry in entries]
        statistics: list[Any] | None = None
        if method.normalizes and group.get("normalize"):
            statistics = [entry.get(STATISTICS) for entry in entries]
        active.entries = entries
        active.operands = Operands(
            group, names, columns, params, steps, saved, self._scale, statistics
        )

        # Parameters share a block only if their "saved" flags are equal. A flag that is a tensor
        # is compared by its identity, since reading it would wait for the device.
        uniform = type(saved[0]) is bool and saved.count(saved[0]) == len(saved)
        workspace = self._workspace
        active.key = key = (
            len(params) if uniform else tuple(map(id, saved)),
            id(active.prox),
            names,
            statistics is None,
            group.get("capturable"),
            group.get("fused"),
            workspace.called_compiled,
        )
        plan = workspace.plans.get(active.position)
        tensors += steps + statistics if statistics else steps
        active.plan = plan if plan and plan.key == key and plan.matches(*tensors) else None

    # Checks.

    def _validate(self, active: ActiveGroup) -> None:
        optimizer, names = self._optimizer, active.operands.names
        self._workspace.shared_memory.forget()
        flattened = self._workspace.original_groups.is_flattened(active.group)
        for param, entry in zip(active.params, active.entries, strict=True):
            parameters.check_gradient(optimizer, param)
            parameters.check_state(optimizer, param, ((name, entry.get(name)) for name in names))
            parameters.check_prox(optimizer, param, active.prox, flattened)
            if active.operands.statistics:
                parameters.check_normalizable(optimizer, param, entry, flattened)

    def _check_weights(self, active: ActiveGroup, prox: EntropicSimplex) -> None:
        """Check probability vectors at their first step, and on the CPU at every step."""
        capturable, checked = active.group.get("capturable"), self._workspace.checked_starts
        for param, entry in zip(active.params, active.entries, strict=True):
            first = id(param) not in checked if capturable else not entry
            if first or (param.is_cpu and not capturable):
                parameters.check_weights(self._optimizer, param, prox, is_start=first)
                checked.add(id(param))

    def _check_shared_memory(self, pair: tuple[Tensor, Tensor]) -> None:
        """Refuse two overlapping parameters, unless the update only adds to them in place."""
        optimizer, method = self._optimizer, self._method
        groups = [g for g in optimizer.param_groups if not set(pair).isdisjoint(g["params"])]
        copied = any(working_dtype(param.dtype) != param.dtype for param in pair)
        if copied or not method.additive or any(method.prox(g) is not None for g in groups):
            parameters.refuse_shared(optimizer, *pair)

    # The update.

    def _update(self, rule: Rule, active: ActiveGroup) -> None:
        capturable = active.group.get("capturable")
        if capturable:
            move_lr_to_device(active.group)
        plan = active.plan or self._new_plan(active)
        try:
            plan.run(rule, active.operands)
        except NotCompiled as reason:
            self._workspace.compiler_works = False
            if active.group.get("fused") or reason.wrong_result:
                self._warn_that_fused_has_no_effect(str(reason))
            self._new_plan(active).run(rule, active.operands)
        if capturable:
            MULTI_TENSOR.clamp_min_(active.operands.saved, 1.0)
        elif False in active.operands.saved:
            for entry in active.entries:
                entry["saved"] = True

    def _new_plan(self, active: ActiveGroup) -> GroupPlan:
        """Create the state that is missing, and then a plan for the group's tensors."""
        method, workspace, group = self._method, self._workspace, active.group
        for param in active.params:
            entry = self._optimizer.state.setdefault(param, {})
            state.complete(entry, method, group, param, workspace.flags)
        self._read_state(active, active.operands.columns[1])
        fused = bool(group.get("fused") or workspace.called_compiled) and method.traceable
        if fused and (active.operands.statistics or not is_elementwise(active.prox)):
            fused = False
            if group.get("fused"):
                statistics = active.operands.statistics
                cause = "normalize=True" if statistics else "a prox that is not elementwise"
                self._warn_that_fused_has_no_effect(f"{cause} needs a pass of its own")
        labels = workspace.flags.relabel(active.operands.saved)
        fused = fused and workspace.compiler_works
        active.plan = workspace.plans[active.position] = GroupPlan(
            method, active.prox, active.operands, active.key, labels, workspace.pool, fused
        )
        return active.plan

    def _warn_that_fused_has_no_effect(self, reason: str) -> None:
        self.warn_once("fused", f"fused=True has no effect, since {reason}; taking the usual path")
