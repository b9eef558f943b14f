"""Running averages of an optimizer's iterates."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ._engine import checkpoint, checks
from ._engine.follower import Follower, method_of, parameters_of
from ._engine.frameworks import unwrap
from ._engine.players import tensors_of
from ._engine.sharding import local
from ._engine.types import Player
from ._engine.vector import wide_copy

__all__ = ["IterateAverage"]


class IterateAverage(Follower):
    """Averages the iterates of any optimizer. It follows the optimizer: there is nothing to call.

    Args:
        optimizer: one of ours or a stock one.
        decay: with None, the average that the method's theorem is about: of the midpoints for
            extra-gradient, weighted by τₖ/τ₀ or θ⁻ᵏ for OGAProx, and of the iterates otherwise.
            With a number in [0, 1), the exponential average of the iterates; its weights sum to 1
            from the first step, so it is not biased toward the start.
        params: average only these of the optimizer's parameters, such as the generator.

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> opt = torch.optim.SGD([x], lr=1.0)
        >>> average = IterateAverage(opt)
        >>> x.grad = -torch.ones(1)
        >>> for _ in range(3):
        ...     opt.step()
        >>> with average.applied():
        ...     x.item()
        2.0
    """

    def __init__(
        self, optimizer: Optimizer, decay: float | None = None, *, params: Player | None = None
    ) -> None:
        self._decay = _checked_decay(decay)
        self._chosen: list[int] | None = None
        if params is not None:
            known = {id(p): i for i, p in enumerate(parameters_of(unwrap(optimizer)))}
            wanted = [id(param) for param in tensors_of(params, "params")]
            if not any(key in known for key in wanted):
                raise ValueError("params holds none of the optimizer's parameters")
            self._chosen = [known[key] for key in wanted if key in known]
        self._averages: list[Tensor] = []
        # The sum of all weights in units of the newest, which cannot overflow; one for each
        # parameter, because groups may join later.
        self._masses: list[float] = []
        self._applied = False
        super().__init__(optimizer)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put the average into the parameters, and restore them exactly on leaving.

        Buffers such as BatchNorm statistics are not averaged.
        """
        params = self._params()[: len(self._averages)]
        originals = [param.detach().clone() for param in params]
        was_applied, self._applied = self._applied, True
        try:
            _overwrite(params, self._averages)
            yield
        finally:
            _overwrite(params, originals)
            self._applied = was_applied

    def state_dict(self) -> dict[str, Any]:
        params, count = self._params(), len(self._averages)
        # Parameters not averaged yet are listed too, so that a fresh state has all its entries.
        return {
            **checkpoint.header("IterateAverage"),
            "decay": self._decay,
            "averages": self._averages + [wide_copy(param) for param in params[count:]],
            "masses": self._masses + [0.0] * (len(params) - count),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        checkpoint.check_header(state_dict, "IterateAverage", ["decay", "averages", "masses"])
        averages = checkpoint.restored_buffers(state_dict["averages"], self._params())
        masses = [float(mass) for mass in state_dict["masses"] if mass > 0]
        self._decay = _checked_decay(state_dict["decay"])
        self._averages, self._masses = averages[: len(masses)], masses

    def _params(self) -> list[Tensor]:
        params = parameters_of(self._optimizer)
        return params if self._chosen is None else [params[index] for index in self._chosen]

    def _of_midpoints(self) -> bool:
        method = method_of(self._optimizer)
        return self._decay is None and method is not None and method._averages_midpoints

    def _before_stage(self, stage: int) -> None:
        if self._applied:
            raise RuntimeError("the optimizer cannot step inside `with average.applied()`")
        if stage == 1 and self._of_midpoints():
            self._include()

    def _after_iteration(self, stages: int) -> None:
        if not self._of_midpoints():
            self._include()

    def _include(self) -> None:
        decay, method = self._decay, method_of(self._optimizer)
        if decay is None:
            decay = 1.0 if method is None else method._ergodic_decay()
        params = self._params()
        self._masses = [1 + decay * mass for mass in self._masses]
        buckets: dict[tuple[Any, ...], list[tuple[Tensor, Tensor]]] = defaultdict(list)
        for average, param, mass in zip(self._averages, params, self._masses, strict=False):
            pair = local(average), local(param).to(average.dtype)
            buckets[mass, average.device, average.dtype].append(pair)
        for (mass, *_), pairs in buckets.items():
            averages, points = zip(*pairs, strict=True)
            torch._foreach_lerp_(averages, points, 1 / mass)
        for param in params[len(self._averages) :]:
            self._averages.append(wide_copy(param))
            self._masses.append(1.0)


def _checked_decay(decay: float | None) -> float | None:
    return None if decay is None else checks.number("decay", decay, at_least=0, below=1)


@torch.no_grad()
def _overwrite(params: list[Tensor], values: list[Tensor]) -> None:
    for param, value in zip(params, values, strict=True):
        param.copy_(value)
    torch.clear_autocast_cache()
