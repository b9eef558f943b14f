"""The `torch.optim.Optimizer` that all methods derive from: groups, stages and closures."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Protocol, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .. import _checks as checks
from .._ambient import Neutral
from .._interop import scaler, torch_calls, wrappers
from .._interop.scaler import Unscaled
from .._types import Closure, Entry, Group, Params
from . import checkpoint, neighbours
from .method import Method
from .parameters import name_of, parameters_of, refuse_lazy, refuse_shared
from .sweep import Workspace

_Step = TypeVar("_Step", bound=Callable[..., Any])


class Observer(Protocol):
    def is_listening(self) -> bool:
        """False once it can be dropped."""

    def before_stage(self, stage: int) -> None:
        """Called with the stage's gradients in `.grad`, before anything moves."""

    def after_iteration(self, stages: int) -> None:
        """Called with the new iterate in the parameters."""


def entry_point(step: _Step) -> _Step:
    """Notes how `step` was called, then runs it outside any graph that is being compiled."""

    @torch_calls.eager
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

    @functools.wraps(step)
    def entry(self: "StagedOptimizer", *args: Any, **kwargs: Any) -> Any:
        return run(self, torch.compiler.is_compiling(), args, kwargs)

    return cast(_Step, entry)


class StagedOptimizer(Optimizer, scaler.TakesScaledGradients):
    """Runs a method's stages in every calling style.

    All that lasts lives in `state` and `param_groups`, never in attributes: wrappers such as
    Lightning's would swallow an assignment.
    """

    _method: ClassVar[Method]

    def __init__(self, params: Params, **defaults: Any) -> None:
        defaults.update(checks.hyperparameters(defaults, defaults))
        defaults = {k: v for k, v in defaults.items() if k not in checkpoint.EXECUTION or v}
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
        self.defaults = defaults  # torch adds "differentiable", which we do not keep
        self._observers = [] if is_copy else self._observers
        self._workspace = Workspace()
        self._workspace.original_groups.record(self.param_groups, self.param_groups)
        if not is_copy and "state" in state and not self.state:
            self._record(stage=0, **self._method.progress)
        neighbours.note_stage(self, self.stage)

    # How the state is kept and advanced: `Scheme` does so by the method's rules.

    def _advance(self, stage: int, gradients: Unscaled) -> bool:
        """Take one stage from `.grad`, and return whether that ended the iteration."""
        raise NotImplementedError

    def _repeats_stage(self) -> bool:
        """Take the stage by a shortcut, or return False."""
        return False

    def _allocate(self, group: Group, param: Tensor) -> None:
        """Give a parameter all of its state."""
        raise NotImplementedError

    def _restored_entry(
        self, saved: Mapping[str, Any], group: Group, param: Tensor, name: str
    ) -> Entry:
        """A checked copy of a parameter's saved state."""
        raise NotImplementedError

    def _return_to_iterate(self) -> None:
        """Move the parameters back to where the iteration began."""

    # What a method may add.

    def _check_group(self, group: Group) -> None:
        """Refuse a combination of settings."""

    def _constrain(self, points: dict[Tensor, Tensor], step: float) -> None:
        """Replace these values of the parameters by feasible ones, where no `prox` does that."""

    # Groups.

    @property
    def stage(self) -> int:
        """How many gradients of the current iteration have been used; 0 between iterations."""
        return int(self.param_groups[0]["stage"])

    def _record(self, **values: Any) -> None:
        for group in self.param_groups:
            group.update(values)

    def _enter_stage(self, stage: int) -> None:
        if stage or self.param_groups[0]["stage"]:
            for group in self.param_groups:
                group["stage"] = stage
            neighbours.note_stage(self, stage)
        torch.clear_autocast_cache()  # an enclosing autocast holds casts of the old weights

    def add_param_group(self, param_group: Group) -> None:
        """Add a player, or more parameters, at any stage. One that is listed twice counts once."""
        super().add_param_group(param_group)
        first, method = self.param_groups[0], self._method
        try:
            where = f" of group {len(self.param_groups) - 1}"
            param_group.update(checks.hyperparameters(param_group, self.defaults, where))
            param_group.update(checkpoint.without_repeats(param_group))
            for key in method.uniform:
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
        start = {"stage": 0, **method.progress}
        param_group.update(start if param_group is first else {key: first[key] for key in start})
        param_group.update(checkpoint.header(method.name))
        self._workspace.original_groups.record(self.param_groups, [param_group])

    # Stepping.

    @entry_point
    def step(self, closure: Closure | None = None) -> Any:
        """Take the next stage from `.grad`, or finish the iteration with `closure`.

        The closure is called once for each stage that is left. The result is the loss of its
        first call, so between iterations it is the loss at the iterate before the update.
        """
        if closure is None and self._repeats_stage():
            return None
        self._check_call()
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
            raise

    def _neutral(self) -> Neutral:
        return Neutral(lambda: parameters_of(self))

    def _check_call(self) -> None:
        """Refuse the surroundings in which a step would be wrong."""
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
        needs_all = self._observers or self._method.coupled(groups[0])
        if needs_all and self._workspace.original_groups.are_rearranged(groups):
            raise RuntimeError(
                f"{'a companion of ' if self._observers else ''}{name} needs all "
                "parameters at once, but the groups were flattened or some are hidden, as by "
                "DeepSpeed's ZeRO; use DDP or FSDP2. To drop a group, use `del param_groups[i]`"
            )

    def _check_all_parameters(self) -> None:
        """For a method that reads and writes all parameters, with a gradient or without."""
        params = parameters_of(self)
        refuse_lazy(self, params)
        for pair in self._workspace.shared_memory.pairs(params):
            refuse_shared(self, *pair)

    def _finish_iteration(self, closure: Closure) -> Any:
        """Call the closure and take a stage, until the iteration ends or the closure is empty."""
        given, start = list(map(id, scaler.gradients(self))), self.stage
        loss, gradients = scaler.evaluate(self, closure)
        first = list(map(id, scaler.gradients(self)))
        # A closure that has made no new gradient may be a framework's empty one.
        kept = [(param, param.grad) for param in parameters_of(self)] if first == given else []
        if self._settles(gradients):
            return loss
        if (later := self._replay(closure)) is None:
            for param, gradient in kept:
                param.grad = gradient
            if start == 0 and not first:  # a skipped batch is no stage
                self._abandon()
        del kept
        while later is not None and not self._settles(later):
            later = self._replay(closure)
        return loss

    def _settles(self, gradients: Unscaled) -> bool:
        """Take a stage of a closure's iteration, and return whether no other follows."""
        if self._repeats_stage():
            return self.stage == 0
        with self._neutral():
            if self._advance(self.stage, gradients):
                return True
        if gradients.overflowed:  # the same loss scale would overflow again
            self._abandon()
        return gradients.overflowed

    def _replay(self, closure: Closure) -> Unscaled | None:
        """Call the closure for a later stage. None if it left no gradient."""
        self.zero_grad(set_to_none=True)
        _, gradients = scaler.evaluate(self, closure)
        return gradients if scaler.gradients(self) else None

    def _check_replay(self, closure: Closure) -> None:
        """Refuse the wrappers under which a second call of the closure would be wrong."""
        wrappers.refuse_lightning_accumulation(closure)
        if self._inside_zero:
            raise RuntimeError(
                "ZeroRedundancyOptimizer shares parameters only after step() returns, so a closure "
                "would see one rank's part moved; call step() without a closure, once per stage"
            )

    def _announce_stage(self, stage: int) -> None:
        for observer in self._observers:
            observer.before_stage(stage)

    def _announce_iterate(self, stages: int) -> None:
        for observer in self._observers:
            observer.after_iteration(stages)

    def _abandon(self) -> None:
        with self._neutral():
            self._return_to_iterate()
        self._enter_stage(0)

    # Checkpoints.

    def _fill_state(self) -> None:
        """Give `torch.distributed.checkpoint` the entries to save, or to load into."""
        for group in self.param_groups:
            for param in group["params"]:
                if not is_lazy(param):
                    self._allocate(group, param)

    def state_dict(self) -> dict[str, Any]:
        """All state, the stage included. Callables such as `prox` are left out."""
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
            state_dict = checkpoint.converted_from_adam(state_dict, name)
        keys = ["params", "stage", *self._method.progress]
        with self._neutral():
            groups = checkpoint.restored_groups(state_dict, self, name, keys)
            state = {}
            for new, saved in zip(groups, state_dict["param_groups"], strict=True):
                for param, key in zip(new["params"], dict.fromkeys(saved["params"]), strict=True):
                    if entry := state_dict["state"].get(key):
                        refuse_lazy(self, [param])
                        state[param] = self._restored_entry(entry, new, param, name_of(self, param))
            self._adopt(groups, state)
        for post_hook in post_hooks:
            post_hook(self)

    def _adopt(self, groups: list[Group], state: dict[Tensor, Entry]) -> None:
        for own, new in zip(self.param_groups, groups, strict=True):
            own.update(new)
        self.state.clear()
        self.state.update(state)
        self._workspace.shortcuts.clear()  # which hold the old state
        neighbours.note_stage(self, self.stage)
