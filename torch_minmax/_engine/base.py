"""The `torch.optim.Optimizer` that all methods derive from: groups, stages and closures."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Protocol, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .. import _checks as checks
from .._interop import scaler, torch_calls, wrappers
from .._interop.scaler import Unscaled
from .._types import Closure, Group, Params
from . import checkpoint
from .parameters import SharedMemory, name_of, parameters_of, refuse_lazy, refuse_shared

_Step = TypeVar("_Step", bound=Callable[..., Any])


class Observer(Protocol):
    def is_listening(self) -> bool:
        """False once it can be dropped."""

    def before_stage(self, stage: int) -> None:
        """Called with the stage's gradients in `.grad`, before anything moves."""

    def after_iteration(self, stages: int) -> None:
        """Called with the new iterate in the parameters."""


def _entry_point(step: _Step) -> _Step:
    """Notes how `step` was called, then runs it outside any graph that is being compiled."""

    @torch_calls.eager
    def run(self: Any, compiled: bool, *args: Any, **kwargs: Any) -> Any:
        if torch_calls.is_state_request(self, kwargs):
            return self._fill_state()
        self._called_compiled = compiled
        try:
            return step(self, *args, **kwargs)
        except BaseException:
            scaler.forget(self)
            raise

    @functools.wraps(step)
    def entry(self: Any, *args: Any, **kwargs: Any) -> Any:
        return run(self, torch.compiler.is_compiling(), *args, **kwargs)

    return cast(_Step, entry)


class StagedOptimizer(Optimizer, scaler.TakesScaledGradients):
    """Runs a method's stages in every calling style.

    All that lasts lives in `state` and `param_groups`, never in attributes: wrappers such as
    Lightning's would swallow an assignment.
    """

    _method: ClassVar[str]
    # The method's own scalars and their first values, kept in every group.
    _progress: ClassVar[dict[str, Any]] = {}
    # Settings that cannot differ between groups.
    _uniform: ClassVar[tuple[str, ...]] = ()
    # Attributes that copies and pickles keep.
    _attributes: ClassVar[tuple[str, ...]] = ()
    _averages_midpoints: ClassVar[bool] = False
    _can_be_captured: ClassVar[bool] = False
    _called_compiled = False

    def __init__(self, params: Params, **defaults: Any) -> None:
        defaults.update(checks.hyperparameters(defaults))
        defaults = {k: v for k, v in defaults.items() if k not in checkpoint.EXECUTION or v}
        self._create_transients()
        super().__init__(params, defaults)
        self._inside_zero = wrappers.is_zero_partition(params)
        if self._inside_zero and self._couples_parameters():
            raise ValueError(
                f"{self._method} with these arguments needs all parameters at once, and "
                "ZeroRedundancyOptimizer gives each rank a part; use it unwrapped, under DDP"
            )

    def _create_transients(self) -> None:
        """Set up what a copy of the optimizer starts without."""
        self._observers: list[Observer] = []
        self._original_groups = wrappers.OriginalGroups()
        self._shared_memory = SharedMemory()

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("_inside_zero", *self._attributes)}
        return {**super().__getstate__(), **kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = dict(state["defaults"])
        super().__setstate__(state)
        self.defaults = defaults  # torch adds "differentiable", which we do not keep
        self._create_transients()
        self._original_groups.record(self.param_groups, self.param_groups)

    # What a method defines.

    def _stages(self) -> int:
        return 1

    def _advance(self, stage: int, gradients: Unscaled) -> bool:
        """Take one stage from `.grad`, and return whether that ended the iteration."""
        raise NotImplementedError

    def _allocate(self, group: Group, param: Tensor) -> None:
        """Give a parameter all of its state."""
        raise NotImplementedError

    def _restored_entry(
        self, saved: Mapping[str, Any], group: Group, param: Tensor, name: str
    ) -> dict[str, Any]:
        """A checked copy of a parameter's saved state."""
        raise NotImplementedError

    def _return_to_iterate(self) -> None:
        """Move the parameters back to where the iteration began."""

    def _check_group(self, group: Group) -> None:
        """Refuse a combination of settings."""

    def _couples_parameters(self) -> bool:
        return False

    def _prox(self, group: Group) -> Any:
        return group.get("prox")

    def _ergodic_decay(self) -> float:
        """The weight of the previous iterate over this one's, in the theorem's average."""
        return 1.0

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

    def add_param_group(self, param_group: Group) -> None:
        """Add a player, or more parameters, at any stage."""
        super().add_param_group(param_group)
        first = self.param_groups[0]
        try:
            where = f" of group {len(self.param_groups) - 1}"
            param_group.update(checks.hyperparameters(param_group, where))
            if len(set(param_group["params"])) != len(param_group["params"]):
                raise ValueError("params holds the same tensor twice; list each parameter once")
            for key in self._uniform:
                if param_group[key] != first[key]:
                    raise ValueError(f"{key} must be the same in all groups; set it once for all")
            if param_group.get("capturable") and not self._can_be_captured:
                raise ValueError(
                    f"capturable=True cannot work for {self._method}, whose steps differ from call "
                    "to call; leave it False, or use OptimisticAdam or OptimisticGDA"
                )
            self._check_group(param_group)
        except BaseException:
            self.param_groups.pop()
            raise
        start = {"stage": 0, **self._progress}
        param_group.update(start if param_group is first else {key: first[key] for key in start})
        param_group.update(checkpoint.header(self._method))
        self._original_groups.record(self.param_groups, [param_group])

    # Stepping.

    @_entry_point
    def step(self, closure: Closure | None = None) -> Any:
        """Take the next stage from `.grad`, or finish the iteration with `closure`.

        The closure is called once for each stage that is left. The result is the loss of its
        first call, so between iterations it is the loss at the iterate before the update.
        """
        self._check_call()
        if closure is None:
            self._advance(self.stage, scaler.unscale(self))
            return None
        checks.function("closure", closure)
        return self._finish_iteration(closure)

    def _check_call(self) -> None:
        """Refuse the surroundings in which a step would be wrong."""
        if scaler.is_active(self) or not all(g.get("capturable") for g in self.param_groups):
            torch_calls.refuse_capture(
                f"this step of {self._method}",
                "step outside the graph, or use an optimistic method with capturable=True and "
                "no GradScaler",
            )
        self._observers[:] = [observer for observer in self._observers if observer.is_listening()]
        needs_all = self._observers or self._couples_parameters()
        if needs_all and self._original_groups.are_rearranged(self.param_groups):
            raise RuntimeError(
                f"{'a companion of ' if self._observers else ''}{self._method} needs all "
                "parameters at once, but the groups were flattened or some are hidden, as by "
                "DeepSpeed's ZeRO; use DDP or FSDP2. To drop a group, use `del param_groups[i]`"
            )

    def _check_all_parameters(self) -> None:
        """For a method that reads and writes all parameters, with a gradient or without."""
        params = parameters_of(self)
        refuse_lazy(self, params)
        for pair in self._shared_memory.pairs(params):
            refuse_shared(self, *pair)

    def _finish_iteration(self, closure: Closure) -> Any:
        if self._stages() - self.stage > 1:
            self._check_replay(closure)
        try:
            given = list(map(id, scaler.gradients(self)))
            loss, gradients = scaler.evaluate(self, closure)
            idle = self.stage == 0 and not scaler.gradients(self)
            # A closure that has made no new gradient may be a framework's empty one.
            untouched = given == list(map(id, scaler.gradients(self)))
            kept = [(param, param.grad) for param in parameters_of(self) if untouched]
            while not self._advance(self.stage, gradients):
                if gradients.overflowed:  # the same loss scale would overflow again
                    self._abandon()
                    break
                self.zero_grad(set_to_none=True)
                _, gradients = scaler.evaluate(self, closure)
                if not scaler.gradients(self):
                    for param, gradient in kept:
                        param.grad = gradient
                    if idle:  # a skipped batch
                        self._abandon()
                    break
                idle, kept = False, []
        except BaseException:
            self._abandon()
            raise
        return loss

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

    @torch.no_grad()
    def _abandon(self) -> None:
        self._return_to_iterate()
        self._record(stage=0)
        torch.clear_autocast_cache()

    # Checkpoints.

    @torch.no_grad()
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
    @torch.no_grad()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of the state, keeping this optimizer's callables. Errors change nothing."""
        # torch's own loader would round the float32 state of a half-precision parameter.
        state_dict = dict(state_dict)
        pre_hooks, post_hooks = torch_calls.load_hooks(self)
        for pre_hook in pre_hooks:
            state_dict = pre_hook(self, state_dict) or state_dict
        if "betas" in self.defaults:
            state_dict = checkpoint.converted_from_adam(state_dict, self._method)
        keys = ["params", "stage", *self._progress]
        groups = checkpoint.restored_groups(state_dict, self.param_groups, self._method, keys)
        state = {}
        for new, saved in zip(groups, state_dict["param_groups"], strict=True):
            for param, key in zip(new["params"], saved["params"], strict=True):
                if entry := state_dict["state"].get(key):
                    refuse_lazy(self, [param])
                    state[param] = self._restored_entry(entry, new, param, name_of(self, param))
        self._adopt(groups, state)
        for post_hook in post_hooks:
            post_hook(self)

    def _adopt(self, groups: list[Group], state: dict[Tensor, dict[str, Any]]) -> None:
        for own, new in zip(self.param_groups, groups, strict=True):
            own.update(new)
        self.state.clear()
        self.state.update(state)
