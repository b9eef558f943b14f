"""Makes every stage of an iteration see the same function."""

from collections.abc import Iterable

from torch import nn

from . import _checks as checks
from ._interop.snapshot import Snapshot
from ._types import Closure

__all__ = ["repeatable"]


def repeatable(closure: Closure, *modules: nn.Module | Iterable[nn.Module]) -> Closure:
    """Wrap a closure, so that all its calls see the same random numbers and the same buffers.

    The implicit methods need the same function at every stage of an iteration. Each call of the
    wrapper starts from the state that its first call found, in torch's default generators and in
    the buffers of `modules`. So dropout and noise repeat, and BatchNorm's statistics advance only
    once. Wrap the closure anew for each iteration, as in `optimizer.step(repeatable(closure,
    model))`.

    Args:
        closure: a function without arguments, as for `optimizer.step`.
        *modules: the modules whose buffers the closure changes, one by one or in lists.

    Examples:
        >>> draw = repeatable(lambda: torch.rand(()))
        >>> bool(draw() == draw())
        True
    """
    checks.function("closure", closure)
    return _Repeatable(closure, tuple(checks.modules_of(modules, "each of modules")))


class _Repeatable:
    def __init__(self, closure: Closure, modules: tuple[nn.Module, ...]) -> None:
        self._closure, self._modules = closure, modules
        self._start: Snapshot | None = None

    def __call__(self) -> object:
        if self._start is None:
            self._start = Snapshot(self._modules)
        else:
            self._start.restore()
        try:
            return self._closure()
        except BaseException:
            self._undo()
            raise

    def _undo(self) -> None:
        """Go back to before the first call. An optimizer calls this when it abandons a step."""
        if self._start is not None:
            self._start.restore()
