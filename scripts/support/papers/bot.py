"""Boţ, Csetnek and Sedlmayer (2023), §5.1: OGAProx on a nonsmooth-linear problem."""

import torch
from torch import Tensor

import torch_minmax as tm

from .common import Setup, iterates, players


def nonsmooth_linear(setup: Setup) -> str:
    """min_x max_y ⟨[x]₊, Ay⟩ − (ν/2)‖y‖² over Ay ≥ 0, with d = 250 and n = 350."""
    matrix = torch.empty(250, 350).uniform_(-3, 3)
    cone = tm.prox.Polyhedron(-matrix, torch.zeros(250))
    x0, y0 = torch.empty(250).uniform_(-5, 5), cone(torch.empty(350).uniform_(-5, 5))
    lipschitz, count = torch.linalg.matrix_norm(matrix, 2).item(), setup.count(500)

    def coupling(x: Tensor, y: Tensor) -> Tensor:
        return x.relu() @ matrix @ y

    def coupling_prox(xs: list[Tensor], ys: list[Tensor], tau: float) -> list[Tensor]:
        return [torch.where(xs[0] > 0, (xs[0] - tau * matrix @ ys[0]).relu(), xs[0])]

    ends, k = [], torch.arange(1, count + 1)
    with setup.figure("bot-1-2", 2) as panels:
        for nu, axes in zip((0.0, 0.3), panels, strict=True):
            steps, groups = tm.stepsizes.ogaprox(lipschitz, nu=nu), players(x0, y0)
            groups[1].update(lr=steps.sigma, prox=tm.prox.SquaredL2(nu, cone))
            optimizer = tm.OGAProx(
                groups, steps.tau, coupling_prox=coupling_prox, strong_concavity=nu
            )
            # Any x* ≤ 0 is optimal, with any feasible y* if ν = 0 and with y* = 0 otherwise.
            x_star, y_star = x0.clamp_max(0), y0 * (nu == 0)
            average, gaps, sizes = tm.IterateAverage(optimizer), [], []
            for x, y in iterates(optimizer, coupling, count, f"ν = {nu}"):
                sizes.append(y.norm().item())
                with average.applied():
                    gaps.append((coupling(x, y_star) + nu / 2 * y @ y).item())
            start = (x0 - x_star).square().sum() / (2 * steps.tau)
            start += (y0 - y_star).square().sum() / (2 * steps.sigma)
            bound = 12 / (nu * steps.sigma) * start / k**2 if nu else start / k
            axes.loglog(k, gaps, label="gap of the average")
            axes.loglog(k, bound, "k:", label=f"Theorem {12 if nu else 9}")
            if nu:
                axes.loglog(k, sizes, label="‖y − y*‖")
            axes.set(xlabel="iteration", title=f"ν = {nu}")
            ends.append(f"ν = {nu}: {gaps[-1]:.3g} (bound {bound[-1]:.3g})")
    return f"Gap after {count} iterations: " + "; ".join(ends)
