"""What the experiments share: running an optimizer on an objective, and drawing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import trange


@dataclass
class Setup:
    out: Path
    uci: Path | None
    effort: float = 1.0

    def count(self, full: int) -> int:
        """Iterations, cut down for a trial run."""
        return max(2, round(full * self.effort))

    @contextmanager
    def figure(self, name: str, columns: int = 1) -> Iterator:
        figure = Figure(figsize=(4.6 * columns, 3.4), layout="constrained")
        yield figure.subplots(1, columns)
        for axes in figure.axes:
            axes.legend(fontsize="small")
        figure.savefig(self.out / f"{name}.png", dpi=80)


def players(x0: Tensor, y0: Tensor) -> list[dict]:
    x, y = (start.detach().clone().requires_grad_() for start in (x0, y0))
    return [{"params": [x]}, {"params": [y], "maximize": True}]


def iterates(
    optimizer: torch.optim.Optimizer,
    objective: Callable[[Tensor, Tensor], Tensor],
    iterations: int,
    label: str | None = None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """The two players after each iteration, with a progress bar if there is a label."""
    x, y = (group["params"][0] for group in optimizer.param_groups)

    def closure() -> None:
        optimizer.zero_grad()
        objective(x, y).backward()

    for _ in trange(iterations, desc=label, leave=False, disable=label is None):
        optimizer.step(closure)
        yield x.detach(), y.detach()


def path(optimizer: torch.optim.Optimizer, *arguments) -> Tensor:
    """The start and all `iterates`, each with x and y joined along the last dimension."""
    start = torch.cat([group["params"][0].detach() for group in optimizer.param_groups], -1)
    return torch.stack([start, *(torch.cat(pair, -1) for pair in iterates(optimizer, *arguments))])


def quadratic(matrix: Tensor, split: int) -> Callable[[Tensor, Tensor], Tensor]:
    """The objective whose field is matrix·z, where x is the first `split` entries of z."""
    p, b, q = matrix[:split, :split], matrix[:split, split:], matrix[split:, split:]
    return lambda x, y: x @ p @ x / 2 + x @ b @ y - y @ q @ y / 2


def field_matrix(b: Tensor, p: Tensor | float = 0.0, q: Tensor | float = 0.0) -> Tensor:
    """Of xᵀPx/2 + xᵀBy − yᵀQy/2; a number stands for that multiple of the identity."""
    p, q = (
        part if torch.is_tensor(part) else part * torch.eye(size, dtype=b.dtype)
        for part, size in zip((p, q), b.shape, strict=True)
    )
    return torch.cat([torch.cat([p, b], 1), torch.cat([-b.T, q], 1)])
