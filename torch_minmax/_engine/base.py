"""The `torch.optim.Optimizer` that all methods derive from: groups, stages and closures."""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor
from torch.optim import Optimizer

from . import amp, checkpoint, checks, frameworks
from .sharding import norm
from .types import Closure, Group, Params


class Observer(Protocol):
    def _before_stage(self, stage: int) -> None:
        """Called with the stage's gradients in `.grad`, before anything moves."""

    def _after_iteration(self, stages: int) -> None:
        """Called with the new iterate in the parameters."""


class StagedOptimizer(Optimizer):
    """Runs a method's stages in every calling style.

    A method implements `_take_stage`. All that changes lives in `state` and `param_groups`, never
    in attributes: wrappers such as Lightning's would swallow an assignment.
    """

    _method: ClassVar[str]
    # The method's own scalars and their first values, kept in every group.
    _progress: ClassVar[dict[str, Any]] = {}
    # Settings that cannot differ between groups.
    _uniform: ClassVar[tuple[str, ...]] = ()
    # Attributes that copies and pickles keep.
    _attributes: ClassVar[tuple[str, ...]] = ()
    _averages_midpoints: ClassVar[bool] = False
    _step_supports_amp_scaling = True

    def __init__(self, params: Params, **defaults: Any) -> None:
        checks.hyperparameters(defaults)
        super().__init__(params, defaults)
        self._inside_zero = frameworks.calling_instance("ZeroRedundancyOptimizer") is not None
        if self._inside_zero and self._couples_parameters():
            raise ValueError(
                f"{self._method} with these arguments needs all parameters at once, and "
                "ZeroRedundancyOptimizer gives each rank a part; use it unwrapped, under DDP"
            )
        self._create_transients()

    def _create_transients(self) -> None:
        """Set up what a copy of the optimizer starts without."""
        self._observers: list[Observer] = []

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("_inside_zero", *self._attributes)}
        return {**super().__getstate__(), **kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = dict(state["defaults"])
        super().__setstate__(state)
        self.defaults = defaults  # torch adds "differentiable", which we do not have
        self._create_transients()

    # What a method defines.

    def _stages(self) -> int:
        return 1

    def _take_stage(self, stage: int, skip: bool) -> bool:
        """Update from `.grad`, or as if there were none if `skip`. True ends the iteration."""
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

    def _follow_jump(self, param: Tensor, target: Tensor) -> None:
        """Adjust the method's memory before a companion moves `param` to `target`."""

    # Groups.

    @property
    def stage(self) -> int:
        """How many gradients of the current iteration have been used; 0 between iterations."""
        return int(self.param_groups[0]["stage"])

    def _record(self, **values: Any) -> None:
        for group in self.param_groups:
            group.update(values)

    def _parameters(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _name(self, group: Group, index: int) -> str:
        if "param_names" in group:
            return f"parameter {group['param_names'][index]!r}"
        position = next(i for i, other in enumerate(self.param_groups) if other is group)
        return f"parameter {index} of group {group.get('name', position)!r}"

    def add_param_group(self, param_group: Group) -> None:
        """Add a player, or more parameters, at any stage."""
        super().add_param_group(param_group)
        first = self.param_groups[0]
        try:
            checks.hyperparameters(param_group, f" of group {len(self.param_groups) - 1}")
            if len(set(param_group["params"])) != len(param_group["params"]):
                raise ValueError("params holds the same tensor twice; list each parameter once")
            for key in self._uniform:
                if param_group[key] != first[key]:
                    raise ValueError(f"{key} must be the same in all groups; set it once for all")
            self._check_group(param_group)
        except BaseException:
            self.param_groups.pop()
            raise
        start = {"stage": 0, **self._progress}
        param_group.update(start if param_group is first else {key: first[key] for key in start})
        param_group.update(checkpoint.header(self._method))

    # Stepping.

    @frameworks.eager
    def step(self, closure: Closure | None = None) -> Any:
        """Take the next stage from `.grad`, or finish the iteration with `closure`.

        The closure is called once for each stage that is left. The result is the loss of its
        first call, so between iterations it is the loss at the iterate before the update.
        """
        try:
            if closure is not None:
                return self._finish_iteration(closure)
            if self._is_state_request():
                for group in self.param_groups:
                    for param in group["params"]:
                        self._allocate(group, param)
            else:
                with torch.no_grad():
                    self._advance(self.stage, amp.unscale(self))
            return None
        except BaseException:
            amp.forget(self)
            raise

    def _finish_iteration(self, closure: Closure) -> Any:
        checks.function("closure", closure)
        if self._stages() - self.stage > 1:
            self._check_replay(closure)
        try:
            loss, overflow = amp.evaluate(self, closure)
            idle = self.stage == 0 and not amp.gradients(self)
            while not self._advance(self.stage, overflow):
                if overflow:  # the same loss scale would overflow again
                    self._abandon()
                    break
                self.zero_grad(set_to_none=True)
                _, overflow = amp.evaluate(self, closure)
                if not amp.gradients(self):
                    if idle:  # a skipped batch
                        self._abandon()
                    break
                idle = False
        except BaseException:
            self._abandon()
            raise
        return loss

    def _check_replay(self, closure: Closure) -> None:
        """Refuse the wrappers under which a second call of the closure would be wrong."""
        frameworks.refuse_lightning_accumulation(closure)
        if self._inside_zero:
            raise RuntimeError(
                "ZeroRedundancyOptimizer shares parameters only after step() returns, so a closure "
                "would see one rank's part moved; call step() without a closure, once per stage"
            )

    @torch.no_grad()
    def _advance(self, stage: int, overflow: bool) -> bool:
        """Take one stage, and return whether that ended the iteration."""
        if not overflow:
            self._check_gradients()
            self._announce(stage)
        try:
            finished = self._take_stage(stage, overflow)
        except BaseException:
            self._abandon()
            raise
        self._record(stage=0 if finished else stage + 1)
        torch.clear_autocast_cache()  # an enclosing autocast holds casts of the old weights
        if finished and not overflow:
            for observer in self._observers:
                observer._after_iteration(stage + 1)
        return finished

    def _announce(self, stage: int) -> None:
        for observer in self._observers:
            observer._before_stage(stage)

    @torch.no_grad()
    def _abandon(self) -> None:
        self._return_to_iterate()
        self._record(stage=0)
        torch.clear_autocast_cache()

    def _check_gradients(self) -> None:
        for group in self.param_groups:
            for index, param in enumerate(group["params"]):
                gradient = param.grad
                if gradient is None:
                    continue
                if gradient.layout is not torch.strided:
                    raise RuntimeError(
                        f"{self._name(group, index)} has a sparse gradient, which {self._method} "
                        "does not take; build the layer with sparse=False"
                    )
                if group.get("check_finite") and norm([(~gradient.isfinite()).float()]):
                    raise FloatingPointError(
                        f"the gradient of {self._name(group, index)} is not finite, so it was not "
                        "used; check the loss and its inputs, or lower lr"
                    )

    def _is_state_request(self) -> bool:
        """Whether this is the dummy step with which `torch.distributed.checkpoint` fills state."""
        if self.state or self.stage:
            return False
        rates = [group.get("lr", 0.0) for group in self.param_groups]
        if any((isinstance(lr, Tensor) and not lr.is_cpu) or lr != 0 for lr in rates):
            return False
        gradients = amp.gradients(self)
        dense = all(gradient.layout is torch.strided for gradient in gradients)
        return bool(gradients) and dense and norm(gradients) == 0

    # Checkpoints.

    def state_dict(self) -> dict[str, Any]:
        """All state, the stage included. Callables such as `prox` are left out."""
        result = super().state_dict()
        result["param_groups"] = [checkpoint.without_callables(g) for g in result["param_groups"]]
        return result

    @frameworks.eager
    @torch.no_grad()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of the state, keeping this optimizer's callables. Errors change nothing."""
        # torch's own loader would round the float32 state of a half-precision parameter.
        state_dict = dict(state_dict)
        for pre_hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = pre_hook(self, state_dict) or state_dict
        keys = ["params", "stage", *self._progress]
        groups = checkpoint.restored_groups(state_dict, self.param_groups, self._method, keys)
        state = {}
        for own, new, saved in zip(
            self.param_groups, groups, state_dict["param_groups"], strict=True
        ):
            for index, (param, key) in enumerate(zip(own["params"], saved["params"], strict=True)):
                if entry := state_dict["state"].get(key):
                    state[param] = self._restored_entry(entry, new, param, self._name(own, index))
        for own, new in zip(self.param_groups, groups, strict=True):
            own.update(new)
        self.state.clear()
        self.state.update(state)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)
