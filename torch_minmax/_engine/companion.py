"""Lets a companion follow the iterations of any optimizer: ours, a stock one or a wrapped one."""

import weakref
from collections.abc import Callable
from operator import is_not
from typing import Any, ClassVar

from torch import Tensor
from torch.optim import Optimizer

from .._ambient import Neutral
from .._interop import scaler
from .._interop.wrappers import layers_of
from .base import StagedOptimizer
from .means import fitted
from .method import Method
from .parameters import name_of, parameters_of

_DERIVED = ("_description", "_subscription")
_STOCK = Method("", prox=lambda group: None)


def method_of(optimizer: Optimizer) -> StagedOptimizer | None:
    """Our optimizer, if `optimizer` is one or is a wrapper around one."""
    if isinstance(optimizer, StagedOptimizer):
        return optimizer
    return next((o for o in layers_of(optimizer) if isinstance(o, StagedOptimizer)), None)


def description_of(optimizer: Optimizer) -> Method:
    """That of our method, or a blank one."""
    ours = method_of(optimizer)
    return _STOCK if ours is None else ours._method


class Companion:
    """Receives `_before_stage` and `_after_iteration`, as described in `Observer`."""

    # Whether the optimizer keeps it alive. If not, dropping the companion detaches it.
    _outlives_its_name: ClassVar[bool] = False

    def __init__(self, optimizer: Optimizer, name: str = "optimizer") -> None:
        self._optimizer = layers_of(optimizer, name)[0]
        self._known = parameters_of(self._optimizer)
        self._attach()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in _DERIVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach()  # the copied optimizer comes without hooks

    def _attach(self) -> None:
        self._method = method_of(self._optimizer)
        self._description = description_of(self._optimizer)
        listener = (lambda: self) if self._outlives_its_name else weakref.ref(self)
        self._subscription = _Subscription(layers_of(self._optimizer), listener)

    def _neutral(self) -> Neutral:
        return Neutral(lambda: parameters_of(self._optimizer))

    def _before_stage(self, stage: int) -> None:
        pass

    def _after_iteration(self, stages: int) -> None:
        pass

    def _parameters(self) -> list[Tensor]:
        """The optimizer's parameters as they are now."""
        params, known = parameters_of(self._optimizer), self._known
        if len(params) == len(known) and any(map(is_not, params, known)):
            kept = set(params) & set(known)
            pairs = zip(known, params, strict=True)
            self._replace({old: new for old, new in pairs if kept.isdisjoint((old, new))})
        self._known = params
        return params

    def _replace(self, successors: dict[Tensor, Tensor]) -> None:
        """A framework has put other objects in the places of these parameters."""

    def _fitted(self, copy: Tensor, param: Tensor, owner: str) -> Tensor:
        """The companion's `copy` of a parameter, cast as the parameter may have been."""
        if copy.shape != param.shape:
            raise RuntimeError(
                f"{name_of(self._optimizer, param)} has shape {tuple(param.shape)} and {owner} "
                f"remembers {tuple(copy.shape)}; after resizing a parameter, replace the {owner}"
            )
        return fitted(copy, param)


class _Subscription:
    """Listens at every layer, since a wrapper may be stepped or may step what it holds.

    While a wrapper's `step` runs, it speaks for the layers inside.
    """

    def __init__(self, layers: list[Optimizer], listener: Callable[[], Companion | None]) -> None:
        self._listener = listener
        self._speaker: int | None = None
        self._next_stage = 0
        for layer in layers:
            if isinstance(layer, StagedOptimizer):
                layer._observers.append(self)
            else:
                layer.register_step_pre_hook(self._pre_step)
                layer.register_step_post_hook(self._post_step)

    def close(self) -> None:
        self._listener = lambda: None

    def is_listening(self) -> bool:
        return self._listener() is not None

    def before_stage(self, stage: int) -> None:
        if self._speaker is None and (companion := self._listener()):
            companion._before_stage(stage)

    def after_iteration(self, stages: int) -> None:
        if self._speaker is None and (companion := self._listener()):
            companion._after_iteration(stages)

    def _pre_step(
        self, optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        companion = self._listener()
        if companion is None or self._speaker not in (None, id(optimizer)):
            return None
        self._speaker = id(optimizer)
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
        if companion is None or self._speaker != id(optimizer):
            return
        self._speaker = None
        unfinished = companion._method is not None and companion._method.stage
        if not unfinished and not scaler.overflowed(optimizer):
            with companion._neutral():
                companion._after_iteration(self._next_stage)
