"""The base class of companions, which follow any optimizer: ours, a stock one or a wrapped one."""

import weakref
from collections.abc import Callable
from operator import is_not
from typing import Any, ClassVar

from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from .._ambient import Neutral
from .._checks import FixedOption
from .._engine.base import StagedOptimizer
from .._engine.method import Method
from .._engine.parameters import name_of, parameters_of
from .._interop import scaler
from .._interop.wrappers import layers_of
from .means import fitted

_DERIVED = ("_description", "_reloads", "_subscription")
_STOCK = Method("", prox=lambda group: None)


def method_of(optimizer: Optimizer) -> StagedOptimizer | None:
    """Return our optimizer, if `optimizer` is one or wraps one."""
    if isinstance(optimizer, StagedOptimizer):
        return optimizer
    return next((o for o in layers_of(optimizer) if isinstance(o, StagedOptimizer)), None)


def description_of(optimizer: Optimizer) -> Method:
    """Return the `Method` of our optimizer, or a blank one for a stock optimizer."""
    ours = method_of(optimizer)
    return _STOCK if ours is None else ours._method


class Companion:
    """Follows an optimizer. Subclasses override `_before_stage` and `_after_iteration`."""

    # If True, the optimizer keeps the companion alive. If False, dropping it detaches it.
    _strong_reference: ClassVar[bool] = False

    optimizer = FixedOption()

    def __init__(self, optimizer: Optimizer, name: str = "optimizer") -> None:
        self._optimizer = layers_of(optimizer, name)[0]
        self._known = parameters_of(self._optimizer)
        self._attach()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _DERIVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach()  # A copied optimizer has no hooks.

    def _attach(self) -> None:
        self._method = method_of(self._optimizer)
        self._description = description_of(self._optimizer)
        listener = (lambda: self) if self._strong_reference else weakref.ref(self)
        self._subscription = _Subscription(layers_of(self._optimizer), listener)

    def _neutral(self) -> Neutral:
        return Neutral(lambda: parameters_of(self._optimizer))

    def _before_stage(self, stage: int) -> None:
        pass

    def _after_iteration(self, stages: int) -> None:
        pass

    def _parameters(self) -> list[Tensor]:
        """Return the optimizer's parameters, after calling `_replace` for any that were swapped."""
        params, known = parameters_of(self._optimizer), self._known
        if len(params) == len(known) and any(map(is_not, params, known)):
            kept = set(params) & set(known)
            pairs = zip(known, params, strict=True)
            self._replace({old: new for old, new in pairs if kept.isdisjoint((old, new))})
        self._known = params
        return params

    def _replace(self, successors: dict[Tensor, Tensor]) -> None:
        """Update references after a framework has swapped these parameters for other objects."""

    def _fitted(self, copy: Tensor, param: Tensor, owner: str) -> Tensor:
        """Return the companion's copy of a parameter, cast and moved as the parameter has been."""
        if copy.shape != param.shape:
            raise RuntimeError(
                f"{name_of(self._optimizer, param)} has shape {tuple(param.shape)} and {owner} "
                f"remembers {tuple(copy.shape)}; after resizing a parameter, replace the {owner}"
            )
        return fitted(copy, param)


_with_hooks: "weakref.WeakSet[_Subscription]" = weakref.WeakSet()


def remove_unused_hooks() -> None:
    """Remove the hooks of closed and dropped companions from stock optimizers.

    Never call this from a hook: torch is then looping over the hooks.
    """
    for subscription in list(_with_hooks):
        if not subscription.is_listening():
            _with_hooks.discard(subscription)
            for handle in subscription._handles:
                handle.remove()


class _Subscription:
    """Connects a companion to an optimizer and to all the wrappers around it.

    The user may step a wrapper or the optimizer inside it, so every layer is followed. While a
    wrapper's `step` runs, the layers inside it are ignored, so that no step counts twice.
    """

    def __init__(self, layers: list[Optimizer], listener: Callable[[], Companion | None]) -> None:
        self._listener = listener
        self._active_layer: int | None = None
        self._next_stage = 0
        self._handles: list[RemovableHandle] = []
        remove_unused_hooks()
        for layer in layers:
            if isinstance(layer, StagedOptimizer):
                layer._observers.append(self)
            else:
                self._handles.append(layer.register_step_pre_hook(self._pre_step))
                self._handles.append(layer.register_step_post_hook(self._post_step))
                _with_hooks.add(self)

    def close(self) -> None:
        """Stop notifying the companion. This is safe inside a hook, where removing one is not."""
        self._listener = lambda: None

    def is_listening(self) -> bool:
        return self._listener() is not None

    def before_stage(self, stage: int) -> None:
        if self._active_layer is None and (companion := self._listener()):
            companion._before_stage(stage)

    def after_iteration(self, stages: int) -> None:
        if self._active_layer is None and (companion := self._listener()):
            companion._after_iteration(stages)

    def _pre_step(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        companion = self._listener()
        if companion is None or self._active_layer not in (None, id(optimizer)):
            return None
        self._active_layer = id(optimizer)
        self._next_stage = companion._method.stage if companion._method else 0

        def saw_gradient() -> None:
            if not scaler.overflowed(optimizer):
                with companion._neutral():
                    companion._before_stage(self._next_stage)
            self._next_stage += 1

        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if not callable(closure):
            saw_gradient()
            return None

        def observed() -> Any:
            loss = closure()
            saw_gradient()
            return loss

        if len(args) > 1:
            return (args[0], observed, *args[2:]), kwargs
        return args, {**kwargs, "closure": observed}

    def _post_step(self, optimizer: Optimizer, *_: Any) -> None:
        companion = self._listener()
        if companion is None or self._active_layer != id(optimizer):
            return
        self._active_layer = None
        unfinished = companion._method is not None and companion._method.stage
        if not unfinished and not scaler.overflowed(optimizer):
            with companion._neutral():
                companion._after_iteration(self._next_stage)
