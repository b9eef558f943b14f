"""Each prox's time over that of its plain formula, along each dimension of an image's gradient."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from support.reporting import hardware, table
from support.timing import ratio, timings
from torch_minmax import prox

SHAPE, ROUNDS = (2, 256, 256), 25


def length(z: Tensor, dim: int | None) -> Tensor:
    return z.square().sum(dim, keepdim=True).sqrt()


def simplex(z: Tensor, dim: int) -> Tensor:
    sums = z.movedim(dim, -1).sort(descending=True).values.cumsum(-1) - 1
    threshold = (sums / torch.arange(1, z.shape[dim] + 1)).amax(-1, keepdim=True)
    return (z - threshold.movedim(-1, dim)).clamp_min(0)


def l1_ball(z: Tensor, dim: int) -> Tensor:
    return torch.where(z.abs().sum(dim, keepdim=True) > 1, simplex(z.abs(), dim) * z.sign(), z)


def box_hyperplane(z: Tensor, dim: int) -> Tensor:
    """0 ≤ z ≤ 1 with a sum of 1, by bisection."""
    low, high = z.amin(dim, keepdim=True) - 1, z.amax(dim, keepdim=True)
    for _ in range(24):
        middle = (low + high) / 2
        above = (z - middle).clamp(0, 1).sum(dim, keepdim=True) > 1
        low, high = torch.where(above, middle, low), torch.where(above, high, middle)
    return (z - low).clamp(0, 1)


ONES = torch.ones(SHAPE)
# For a dimension: the operator, and its formula.
SLICED = {
    "L2Ball": (partial(prox.L2Ball, 1), lambda z, dim: z / length(z, dim).clamp_min(1)),
    "GroupL1": (partial(prox.GroupL1, 1), lambda z, dim: z * (1 - 1 / length(z, dim)).relu()),
    "Simplex": (prox.Simplex, simplex),
    "L1Ball": (partial(prox.L1Ball, 1), l1_ball),
    "BoxHyperplane": (partial(prox.BoxHyperplane, 0, 1, ONES, 1), box_hyperplane),
}
WHOLE = {
    "L2Ball": (prox.L2Ball(1), lambda z: z / length(z, None).clamp_min(1)),
    "Box": (prox.Box(0, 1), lambda z: z.clamp(0, 1)),
    "L1": (prox.L1(1), lambda z: z.sign() * (z.abs() - 1).relu()),
    "SquaredL2": (prox.SquaredL2(1), lambda z: z / 2),
    "Hyperplane": (prox.Hyperplane(ONES, 0), lambda z: z - (ONES * z).sum() / z.numel() * ONES),
}


def compared(ours: Callable, plain: Callable) -> str:
    z = torch.randn(SHAPE, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(ours(z), plain(z), atol=1e-4, rtol=0)
    times = timings({"ours": partial(ours, z), "plain": partial(plain, z)}, ROUNDS)
    return ratio(times["ours"], times["plain"])


def main() -> None:
    torch.set_num_threads(1)
    dims, rows = range(len(SHAPE)), []
    for name in SLICED | WHOLE:
        make, plain = SLICED.get(name, (None, None))
        sliced = [compared(make(dim=dim), partial(plain, dim=dim)) if make else "" for dim in dims]
        rows.append([name, *sliced, compared(*WHOLE[name]) if name in WHOLE else ""])
    print(hardware(), table(["Prox", *(f"dim={dim}" for dim in dims), "whole"], rows))


if __name__ == "__main__":
    main()
