"""Type aliases used across the package."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from torch import Tensor, nn

Scalar: TypeAlias = float | Tensor
Group: TypeAlias = dict[str, Any]
Entry: TypeAlias = dict[str, Any]  # a parameter's state
Params: TypeAlias = Iterable[Tensor] | Iterable[Group] | Iterable[tuple[str, Tensor]]
Player: TypeAlias = nn.Module | Tensor | Iterable[Tensor | nn.Module]
Closure: TypeAlias = Callable[[], Any]
Prox: TypeAlias = Callable[[Tensor, float], Tensor]
CouplingProx: TypeAlias = Callable[[list[Tensor], list[Tensor], float], Iterable[Tensor]]
Resolvent: TypeAlias = Callable[[list[Tensor], float], Iterable[Tensor]]
