"""The `torch.optim.Optimizer` that all methods derive from: groups, stages and closures."""

import functools
import weakref
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Protocol, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .. import _checks as checks
from .._ambient import Neutral
from .._interop import lightning, scaler, torch_calls, wrappers
from .._interop.scaler import Unscaled
from .._types import Closure, Entry, Group, Params
from . import anchor_sync, checkpoint, turns
from .method import Method
from .parameters import (
    name_in,
    parameters_of,
    refuse_copied_groups,
    refuse_lazy,
    refuse_shared,
    refuse_step_on_its_own,
)
from .sweep import Workspace

_Step = TypeVar("_Step", bound=Callable[..., Any])


class Observer(Protocol):
    """What a companion, such as an average or a monitor, is told about each stage."""

    def is_listening(self) -> bool:
        """Return False if the observer is gone, so that the optimizer can drop it."""

    def before_stage(self, stage: int) -> None:
        """Called with the stage's gradients in `.grad`, before anything moves."""

    def after_iteration(self, stages: int) -> None:
        """Called with the new iterate in the parameters."""


def entry_point(step: _Step) -> _Step:
    """Wrap `step` so that it runs outside `torch.compile`, and records if it was called inside."""

    def run(self: "StagedOptimizer", compiled: bool, args: Any, kwargs: dict[str, Any]) -> Any:
        if kwargs and torch_calls.is_state_request(self, kwargs):
            with self._neutral():
                return self._fill_state()
        self._workspace.called_compiled = compiled
        try:
            return step(self, *args, **kwargs)
        except BaseException:
            scaler.forget(self)
            raise

    run_eagerly = torch_calls.eager(run)

    @functools.wraps(step)
    def entry(self: "StagedOptimizer", *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return run_eagerly(self, True, args, kwargs)
        # Switching the compiler off costs a tenth of a small step, so it is done only if needed.
        return (run_eagerly if torch_calls.compiler_is_watching() else run)(
            self, False, args, kwargs
        )

    return cast(_Step, entry)


class StagedOptimizer(Optimizer, scaler.TakesScaledGradients):
    """Runs a method's stages, whether `step` is called with a closure or without one.

    Everything that persists lives in `state` and `param_groups`, never in attributes, because an
    assignment through a wrapper such as Lightning's would not reach this object.
    """

    _method: ClassVar[Method]

    def __init__(self, params: Params, **defaults: Any) -> None:
        defaults.update(checks.hyperparameters(defaults, defaults))
        optional = (*checkpoint.EXECUTION_OPTIONS, *self._method.optional_flags)
        unset = [key for key in optional if not defaults.get(key)]
        defaults = {key: value for key, value in defaults.items() if key not in unset}
        self._observers: list[Observer] = []
        self._workspace = Workspace()
        super().__init__(params, defaults)
        self._inside_zero = wrappers.is_zero_partition(params)
        if self._inside_zero and self._method.coupled(self.param_groups[0]):
            raise ValueError(
                f"{self._method.name} with these arguments needs all parameters at once, and "
                "ZeroRedundancyOptimizer gives each rank a part; use it unwrapped, under DDP"
            )

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("_inside_zero", *self._method.attributes)}
        return {**super().__getstate__(), **kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle, or replace some attributes, as with `{"state": defaultdict(dict)}` to reset."""
        is_copy = "_workspace" not in vars(self)
        defaults = dict(state.get("defaults") or self.defaults)
        super().__setstate__(state)
        self.defaults = defaults  # torch adds "differentiable" to them, which we do not keep.
        self._observers = [] if is_copy else self._observers
        self._workspace = Workspace()
        self._workspace.original_groups.record(self.param_groups, self.param_groups)
        if not is_copy and "state" in state and not self.state:
            self._record(stage=0, **self._method.group_state)
        if self._method.looks_ahead:
            anchor_sync.set_stage(self, self.stage)

    # What a subclass must implement. `Scheme` does so from a method's rules.

    def _advance(self, stage: int, gradients: Unscaled) -> bool:
        """Take one stage from `.grad`, and return whether that ended the iteration."""
        raise NotImplementedError

    def _allocate(self, group: Group, param: Tensor) -> None:
        """Give a parameter all of its state."""
        raise NotImplementedError

    def _restored_entry(
        self, saved: Mapping[str, Any], group: Group, param: Tensor, name: str
    ) -> Entry:
        """Return a checked copy of a parameter's saved state."""
        raise NotImplementedError

    def _return_to_iterate(self) -> None:
        """Move the parameters back to where the iteration began."""

    # What a subclass may override.

    def _check_group(self, group: Group) -> None:
        """Raise if the group's options cannot be used together."""

    def _constrain(self, points: dict[Tensor, Tensor], step: float) -> None:
        """Project `points`, which holds a value for each parameter, onto the method's own
        constraints.

        `Lookahead` calls this for the constraints that are not given as a group's `prox`.
        """

    # Groups.

    @property
    def stage(self) -> int:
        """The number of gradients that the current iteration has used; 0 between iterations."""
        return int(self.param_groups[0]["stage"])

    def _record(self, **values: Any) -> None:
        for group in self.param_groups:
            group.update(values)

    def _enter_stage(self, stage: int) -> None:
        if stage or self.param_groups[0]["stage"]:
            for group in self.param_groups:
                group["stage"] = stage
            if self._method.looks_ahead:
                anchor_sync.set_stage(self, stage)
        torch.clear_autocast_cache()  # An enclosing autocast caches casts of the old weights.

    def add_param_group(self, param_group: Group) -> None:
        """Add a player, or more parameters, at any stage. One that is listed twice counts once."""
        super().add_param_group(param_group)
        first, method = self.param_groups[0], self._method
        try:
            where = f" of group {len(self.param_groups) - 1}"
            own = [*self.defaults, *method.optional_flags]
            param_group.update(checks.hyperparameters(param_group, own, where))
            param_group.update(checkpoint.without_repeats(param_group))
            for key in method.shared_options:
                if param_group[key] != first[key]:
                    raise ValueError(f"{key} must be the same in all groups; set it once for all")
            if param_group.get("capturable") and not method.capturable:
                raise ValueError(
                    f"capturable=True cannot work for {method.name}, whose steps differ from call "
                    "to call; leave it False, or use OptimisticAdam or OptimisticGDA"
                )
            self._check_group(param_group)
        except BaseException:
            self.param_groups.pop()
            raise
        start = {"stage": 0, **method.group_state}
        param_group.update(start if param_group is first else {key: first[key] for key in start})
        param_group.update(checkpoint.header(method.name))
        self._workspace.original_groups.record(self.param_groups, [param_group])

    # Stepping.

    @entry_point
    def step(self, closure: Closure | None = None) -> Any:
        """Take the next stage from `.grad`, or with a closure finish the iteration.

        Args:
            closure: computes the loss and calls `backward`. It is called once for each stage that
                is left, and `step` returns the loss of its first call.
        """
        self._check_call()
        if self._method.needs_one_batch:
            if closure is None and not self.stage:
                refuse_step_on_its_own(self._method.name)
            self._workspace.scaler.note(self)
        if closure is None:
            with self._neutral():
                self._advance(self.param_groups[0]["stage"], scaler.unscale(self))
            return None
        checks.function("closure", closure)
        if self._method.stages_of(self.param_groups[0]) - self.stage > 1:
            self._check_replay(closure)
        try:
            return self._finish_iteration(closure)
        except BaseException:
            self._abandon()
            if undo := getattr(closure, "_undo", None):  # The closure is `repeatable`.
                undo()
            raise

    def _take_first_pass(self) -> None:
        """Take the first stage outside `step`, for a method whose two passes share one batch."""
        self._check_call()
        with anchor_sync.external_update(self), self._neutral():
            self._advance(0, self._workspace.scaler.unscale(self, bool(self._observers)))
        self._workspace.second_pass.start(parameters_of(self))

    def _check_second_pass(self) -> None:
        """Warn if the gradients of `_take_first_pass` were not cleared before the second pass."""
        self._workspace.second_pass.finish(self._method.name)

    def _neutral(self) -> Neutral:
        """Return a context without autocast and autograd, in which parameters can be written."""
        return Neutral(lambda: parameters_of(self))

    def _check_call(self) -> None:
        """Raise if a step would be wrong under CUDA graph capture, or on rearranged groups."""
        groups, name = self.param_groups, self._method.name
        if torch_calls.is_capturing() and (
            scaler.is_active(self) or not all(group.get("capturable") for group in groups)
        ):
            torch_calls.refuse_capture(
                f"this step of {name}",
                "step outside the graph, or use an optimistic method with capturable=True and "
                "no GradScaler",
            )
        if self._observers:
            self._observers[:] = [each for each in self._observers if each.is_listening()]
        originals = self._workspace.original_groups
        if groups is not originals.groups:
            keeps_progress = len(self._method.rules) != 1
            if keeps_progress and originals.are_split(groups):
                refuse_copied_groups(name)
        if (self._observers or self._method.coupled(groups[0])) and originals.are_rearranged(
            groups
        ):
            raise RuntimeError(
                f"{'a companion of ' if self._observers else ''}{name} needs all "
                "parameters at once, but the groups were flattened or some are hidden, as by "
                "DeepSpeed's ZeRO; use DDP or FSDP2. To drop a group, use `del param_groups[i]`"
            )

    def _check_all_parameters(self) -> None:
        """Refuse lazy and overlapping parameters, for a method that writes all of them."""
        params = parameters_of(self)
        refuse_lazy(self, params)
        for pair in self._workspace.shared_memory.pairs(params):
            refuse_shared(self, *pair)

    def _finish_iteration(self, closure: Closure) -> Any:
        """Call the closure and take a stage, until the iteration ends or the closure is empty."""
        start = self.stage
        given = [weakref.ref(gradient) for gradient in scaler.gradients(self)]
        first = turns.watched(self, closure) if self._method.anticipates_others else closure
        loss, unscaled = scaler.evaluate(self, first)
        found = scaler.gradients(self)
        # A closure that makes no new gradient may be a framework's empty one. Its gradients are
        # then put back after the next call has shown that.
        is_unchanged = _are_same(given, found)
        had_gradients = bool(found)
        del found
        kept = [(param, param.grad) for param in parameters_of(self)] if is_unchanged else []
        if self._run_stage(unscaled):
            return loss
        if (later := self._replay(closure)) is None:
            for param, gradient in kept:
                param.grad = gradient
            if start == 0 and not had_gradients:  # A skipped batch does not count as a stage.
                self._abandon()
            elif self._method.needs_one_batch:
                self._abandon()
                if is_unchanged:
                    refuse_step_on_its_own(self._method.name)
        del kept
        while later is not None and not self._run_stage(later):
            later = self._replay(closure)
        return loss

    def _run_stage(self, gradients: Unscaled) -> bool:
        """Take one stage inside `step(closure)`, and return True if the iteration is over."""
        with self._neutral():
            if self._advance(self.stage, gradients):
                return True
        if gradients.overflowed:  # The same loss scale would overflow again.
            self._abandon()
        return gradients.overflowed

    def _replay(self, closure: Closure) -> Unscaled | None:
        """Call the closure for a later stage. Return None if it left no gradient."""
        self.zero_grad(set_to_none=True)
        _, gradients = scaler.evaluate(self, closure)
        return gradients if scaler.gradients(self) else None

    def _check_replay(self, closure: Closure) -> None:
        """Refuse the wrappers under which a second call of the closure would be wrong."""
        lightning.refuse_accumulation(closure, self._method.needs_one_batch)
        if self._inside_zero:
            raise RuntimeError(
                "ZeroRedundancyOptimizer shares parameters only after step() returns, so a closure "
                "would see one rank's part moved; call step() without a closure, once per stage"
            )

    def _abandon(self) -> None:
        """Give up the current iteration, and move the parameters back to the iterate."""
        with self._neutral():
            self._return_to_iterate()
        self._enter_stage(0)

    # Checkpoints.

    def _fill_state(self) -> None:
        """Create all state, which `torch.distributed.checkpoint` needs to save or to load into."""
        for group in self.param_groups:
            for param in group["params"]:
                if not is_lazy(param):
                    self._allocate(group, param)

    def state_dict(self) -> dict[str, Any]:
        """Return all state, including the stage. Callables such as `prox` are left out."""
        result = super().state_dict()
        result["param_groups"] = [checkpoint.storable(group) for group in result["param_groups"]]
        return result

    @torch_calls.eager
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of the state, keeping this optimizer's callables. Errors change nothing."""
        # torch's own loader would round the float32 state of a half-precision parameter.
        state_dict = dict(state_dict)
        pre_hooks, post_hooks = torch_calls.load_hooks(self)
        for pre_hook in pre_hooks:
            state_dict = pre_hook(self, state_dict) or state_dict
        name = self._method.name
        if self._method.direction.counts_steps and "amsgrad" in self.defaults:
            state_dict = checkpoint.converted_from_torch(state_dict, name, "amsgrad")
        elif "nesterov" in self.defaults:
            state_dict = checkpoint.converted_from_torch(state_dict, name, "nesterov")
        keys = ["params", "stage", *self._method.group_state]
        with self._neutral():
            optional = self._method.optional_flags
            groups = checkpoint.restored_groups(state_dict, self, name, keys, optional)
            for group in groups:  # The saved options must fit this optimizer's callables.
                self._check_group(dict(group))
            state = {}
            for position, new in enumerate(groups):
                saved_keys = dict.fromkeys(state_dict["param_groups"][position]["params"])
                for index, (param, key) in enumerate(zip(new["params"], saved_keys, strict=True)):
                    if entry := state_dict["state"].get(key):
                        refuse_lazy(self, [param])
                        label = name_in(new, position, index)
                        state[param] = self._restored_entry(entry, new, param, label)
            self._replace_state(groups, state)
        for post_hook in post_hooks:
            post_hook(self)

    def _replace_state(self, groups: list[Group], state: dict[Tensor, Entry]) -> None:
        for own, new in zip(self.param_groups, groups, strict=True):
            own.update(new)
        self.state.clear()
        self.state.update(state)
        self._workspace.plans.clear()
        if self._method.looks_ahead:
            anchor_sync.set_stage(self, self.stage)


def _are_same(references: list["weakref.ref[Tensor]"], tensors: list[Tensor]) -> bool:
    """Return True if the references lead to these very tensors. The id of a freed one can recur."""
    return len(references) == len(tensors) and all(
        reference() is tensor for reference, tensor in zip(references, tensors, strict=True)
    )
