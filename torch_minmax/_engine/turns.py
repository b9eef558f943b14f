"""Warns if two players take whole iterations in turn, each with its own optimizer and closure.

Each then looks ahead while the other stands still, so neither anticipates the other, and the game
circles as under gradient descent-ascent. Two unrelated problems may take turns in the same way.
So one call of the closure is watched, to see if its loss couples the two sets of parameters.
"""

import itertools
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from .._interop.callers import warn_caller
from .._types import Closure
from .parameters import parameters_of

# For each optimizer, the time at which its latest run of `step(closure)` calls began.
_last_turns: "weakref.WeakKeyDictionary[Optimizer, int]" = weakref.WeakKeyDictionary()
_watched: "weakref.WeakSet[Optimizer]" = weakref.WeakSet()
_clock = itertools.count()
_latest: list[Callable[[], object]] = [lambda: None]  # a weak reference to the last to step

_OURS, _THEIRS, _BOTH = 1, 2, 3
# These keep a sum f(ours) + g(theirs) such a sum, which does not couple the two.
_LINEAR = {"add", "sub", "rsub", "neg", "sum", "mean", "stack", "float", "double", "to", "clone"}
_SCALINGS = {"mul", "div", "truediv"}


def watched(optimizer: Optimizer, closure: Closure) -> Closure:
    """Record the optimizer's turn, and return the closure to call for its first stage."""
    if _latest[0]() is optimizer:
        return closure
    _latest[0] = weakref.ref(optimizer)
    previous, _last_turns[optimizer] = _last_turns.get(optimizer), next(_clock)
    if previous is None or optimizer in _watched:
        return closure
    own = set(parameters_of(optimizer))
    others = [
        other
        for other, time in list(_last_turns.items())
        if time > previous and own.isdisjoint(parameters_of(other))
    ]
    if not others:
        return closure
    _watched.add(optimizer)

    def watch() -> Any:
        tracker = _Tracker(own, (param for other in others for param in parameters_of(other)))
        # A compiled model would be compiled again for the tracker. It runs uncompiled this once.
        with torch.compiler.set_stance("eager_on_recompile"), tracker:
            loss = closure()
        if tracker.found_coupling:
            _watched.update(others)
            _warn(optimizer)
        return loss

    return watch


class _Tracker(TorchFunctionMode):
    """Follows which tensors were computed from our parameters, and which from the others'."""

    def __init__(self, ours: Iterable[Tensor], theirs: Iterable[Tensor]) -> None:
        super().__init__()
        self.found_coupling = False
        self._sources = WeakIdKeyDictionary()
        for params, source in (ours, _OURS), (theirs, _THEIRS):
            for param in params:
                self._sources[param] = source

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if not self.found_coupling:
            inputs = _tensors_in([args, list((kwargs or {}).values())])
            sources = [source for tensor in inputs if (source := self._sources.get(tensor))]
            if sources:
                self._follow(getattr(function, "__name__", ""), sources, result)
        return result

    def _follow(self, name: str, sources: list[int], result: Any) -> None:
        name = name.strip("_")
        if name.endswith("_like") or name.startswith("new_"):  # These use only a tensor's shape.
            return
        source = _BOTH if len(set(sources)) > 1 else sources[0]
        names = {name, name[1:] if name.startswith(("r", "i")) else name}  # as in __radd__
        is_linear = bool(names & _LINEAR or (names & _SCALINGS and len(sources) == 1))
        for tensor in _tensors_in([result]):
            self._sources[tensor] = source
            if source == _BOTH and not is_linear and tensor.requires_grad:
                self.found_coupling = True


def _tensors_in(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


def _warn(optimizer: Optimizer) -> None:
    warn_caller(
        f"this {type(optimizer).__name__} and another optimizer hold players of the same game, and "
        "each is stepped with a closure. Each player then looks ahead alone, and the game can "
        "circle as under gradient descent-ascent. Give one optimizer a parameter group for each "
        "player, or call step() without a closure on both after each backward pass"
    )
