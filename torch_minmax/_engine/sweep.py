"""One stage's pass over the parameters: check them all, then apply a rule to them."""

import warnings
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from itertools import compress, repeat
from operator import attrgetter, is_, is_not

from torch import Tensor
from torch.optim import Optimizer

from .._interop import sharding
from .._interop.scaler import Unscaled
from .._interop.wrappers import OriginalGroups
from .._kernels.blocks import Operands, Pool
from .._kernels.compiled import NotCompiled
from .._kernels.foreach import MULTI_TENSOR
from .._kernels.geometry import Rule
from .._tensors import working_dtype
from .._types import Entry, Group
from ..prox._base import is_elementwise
from ..prox._entropic import EntropicSimplex
from . import entries, parameters
from .method import Method
from .plan import Bound, Plan
from .rollback import Rollback
from .shortcut import Shortcut

_gradient = attrgetter("grad")
_UNIFORM = {id(True)}, {id(False)}


@dataclass
class Workspace:
    """What an optimizer derives and reuses between steps. None of it is saved."""

    plans: dict[int, Plan] = field(default_factory=dict)  # by the group's position
    shortcuts: dict[int, Shortcut] = field(default_factory=dict)  # by stage
    last_plans: dict[int, list[Plan | None]] = field(default_factory=dict)  # by stage
    pool: Pool = field(default_factory=dict)
    flags: entries.Flags = field(default_factory=entries.Flags)
    rollback: Rollback = field(default_factory=Rollback)
    shared_memory: parameters.SharedMemory = field(default_factory=parameters.SharedMemory)
    original_groups: OriginalGroups = field(default_factory=OriginalGroups)
    warned: set[str] = field(default_factory=set)
    called_compiled: bool = False
    compiler_works: bool = True


class Members:
    """A group's parameters that have a gradient, with their state and, if it holds, their plan."""

    __slots__ = (
        "blocks",
        "entries",
        "group",
        "key",
        "operands",
        "params",
        "plan",
        "position",
        "prox",
    )
    entries: list[Entry]
    key: Hashable
    operands: Operands
    plan: Plan | None

    def __init__(self, position: int, group: Group, params: list[Tensor], method: Method) -> None:
        self.position, self.group, self.params = position, group, params
        self.prox = method.prox(group)
        self.blocks: list[Bound] | None = None


class Sweep:
    """Building it refuses all that can be foreseen, and changes nothing."""

    def __init__(
        self, optimizer: Optimizer, method: Method, workspace: Workspace, gradients: Unscaled
    ) -> None:
        self._optimizer, self._method, self._workspace = optimizer, method, workspace
        self.skipped, self._half_scale = gradients
        self.idle: list[Tensor] = []  # the parameters that take no part
        self.members: list[Members] = []
        active: list[Tensor] = []
        screened: list[Tensor] = []
        for position, group in enumerate(optimizer.param_groups):
            params = group["params"]
            found = [None] * len(params) if self.skipped else list(map(_gradient, params))
            if id(None) in map(id, found):
                self.idle += compress(params, map(is_, found, repeat(None)))
                params = list(compress(params, map(is_not, found, repeat(None))))
            if params:
                self.members.append(self._checked(Members(position, group, params, method)))
                active += params
                if group.get("check_finite"):
                    screened += params
        if screened:
            parameters.check_finite(optimizer, screened)
        if active:
            self._check_memory(active)

    def apply(
        self, rule: Rule, groups: Iterable[Group] | None = None, guarded: bool = False
    ) -> None:
        """Update every parameter that has a gradient, in all groups or in these.

        Groups whose prox can fail go first and under a guard, so a failure changes nothing;
        `guarded` says that the caller has one already.
        """
        work = self.members
        if groups is not None:
            chosen = set(map(id, groups))
            work = [members for members in work if id(members.group) in chosen]
        fallible = [m for m in work if not (m.prox is None or guarded or is_elementwise(m.prox))]
        if fallible:
            params = [param for members in fallible for param in members.params]
            with self._workspace.rollback.guard(params, self._optimizer.state):
                for members in fallible:
                    self._update(rule, members)
        for members in work:
            if members not in fallible:
                self._update(rule, members)

    def leave_shortcut(self, stage: int) -> None:
        """Once this stage has ended, let the next one like it skip the sweep, if it can."""
        workspace, plans = self._workspace, [members.plan for members in self.members]
        settled, workspace.last_plans[stage] = workspace.last_plans.get(stage) == plans, plans
        workspace.shortcuts.pop(stage, None)
        plain = plans and all(members.blocks for members in self.members)
        if settled and plain and Shortcut.suits(self._optimizer):
            blocks = [bound for members in self.members for bound in members.blocks or ()]
            rule = self._method.rules[stage]
            workspace.shortcuts[stage] = Shortcut(self._optimizer, rule, stage, blocks)

    def forget(self) -> None:
        """Mark the rule's memory as empty."""
        for members in self.members:
            for entry in members.entries:
                entry["saved"] = False

    def _gather(self, members: Members) -> None:
        """Read the tensors as they are now, with None for state that is missing."""
        group, params = members.group, members.params
        method, workspace = self._method, self._workspace
        names = method.buffers_of(group)
        members.entries = found = list(map(self._optimizer.state.get, params, repeat({})))
        saved, *buffers = [list(map(dict.get, found, repeat(name))) for name in ("saved", *names)]
        steps = list(map(dict.get, found, repeat("step"))) if method.direction.counts_steps else []
        columns = [params, list(map(_gradient, params)), *buffers]
        members.operands = Operands(group, names, columns, params, steps, saved, self._half_scale)  # type: ignore[arg-type]
        flags = None if set(map(id, saved)) in _UNIFORM else tuple(map(id, saved))
        modes = group.get("capturable"), group.get("fused"), workspace.called_compiled
        members.key = tuple(map(id, params)), id(members.prox), names, flags, modes
        plan = workspace.plans.get(members.position)
        members.plan = plan if plan and plan.holds(members.key, members.operands) else None

    # Checks.

    def _checked(self, members: Members) -> Members:
        optimizer, group, prox = self._optimizer, members.group, members.prox
        self._gather(members)
        if members.plan is None:
            names = members.operands.names
            flattened = self._workspace.original_groups.is_flattened(group)
            for param, entry in zip(members.params, members.entries, strict=True):
                parameters.check_gradient(optimizer, param)
                parameters.check_state(optimizer, param, ((n, entry.get(n)) for n in names))
                parameters.check_prox(optimizer, param, prox, flattened)
        if isinstance(prox, EntropicSimplex) and not group.get("capturable"):
            for param, entry in zip(members.params, members.entries, strict=True):
                if not entry or param.is_cpu:  # elsewhere it would wait for the device
                    check = prox._check_weights if entry else prox._check_start
                    check(sharding.whole(param.detach()), parameters.name_of(optimizer, param))
        return members

    def _check_memory(self, active: list[Tensor]) -> None:
        """Only updates that just add to a point allow parameters to share memory."""
        optimizer, method = self._optimizer, self._method
        held = filter(optimizer.state.get, self.idle)
        for pair in self._workspace.shared_memory.pairs([*active, *held]):
            groups = [g for g in optimizer.param_groups if not set(pair).isdisjoint(g["params"])]
            copied = any(working_dtype(param.dtype) != param.dtype for param in pair)
            if copied or not method.additive or any(method.prox(g) is not None for g in groups):
                parameters.refuse_shared(optimizer, *pair)

    # The update.

    def _update(self, rule: Rule, members: Members) -> None:
        plan = members.plan or self._new_plan(members)
        try:
            members.blocks = plan.run(rule, members.operands)
        except NotCompiled as reason:
            self._workspace.compiler_works = False
            self._warn_of_the_usual_path(members.group, str(reason))
            self._new_plan(members).run(rule, members.operands)
        saved = members.operands.saved
        if members.group.get("capturable"):
            MULTI_TENSOR.clamp_min_(saved, 1.0)
        elif False in saved:
            for entry in members.entries:
                entry["saved"] = True

    def _new_plan(self, members: Members) -> Plan:
        method, workspace, group = self._method, self._workspace, members.group
        for param in members.params:
            entry = self._optimizer.state.setdefault(param, {})
            entries.complete(entry, method, group, param, workspace.flags)
        self._gather(members)
        fused = bool(group.get("fused") or workspace.called_compiled) and method.traceable
        if fused and not is_elementwise(members.prox):
            reason = "a prox that is not elementwise needs a pass of its own"
            self._warn_of_the_usual_path(group, reason)
            fused = False
        labels = workspace.flags.set_apart(members.operands.saved)
        fused = fused and workspace.compiler_works
        members.plan = workspace.plans[members.position] = Plan(
            method, members.prox, members.operands, members.key, labels, workspace.pool, fused
        )
        return members.plan

    def _warn_of_the_usual_path(self, group: Group, reason: str) -> None:
        wrong = "does not compute" in reason
        if (group.get("fused") or wrong) and "fused" not in self._workspace.warned:
            self._workspace.warned.add("fused")
            message = f"fused=True has no effect, since {reason}; taking the usual path"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
