"""Cevher, Piliouras, Sim and Skoulakis (2023). It has no experiments; these show its claims."""

import torch

import torch_minmax as tm

from .common import Setup, field_matrix, iterates, path, players, quadratic


def inner_steps(setup: Setup) -> str:
    matrix = field_matrix(torch.randn(20, 20))
    lipschitz, start = torch.linalg.matrix_norm(matrix, 2).item(), torch.randn(40)
    counts = torch.arange(1, 21)
    with setup.figure("cevher-inner") as axes:
        for share in (0.9, 0.25, 0.5):
            lr, distances = share / lipschitz, []
            (exact,) = tm.prox.affine_resolvent(matrix)([start], lr)
            for count in counts.tolist():
                optimizer = tm.ClairvoyantEG(players(*start.chunk(2)), lr, inner_steps=count)
                reached = path(optimizer, quadratic(matrix, 20), 1)[1]
                distances.append(((reached - exact).norm() / (start - exact).norm()).item())
            axes.semilogy(counts, distances, label=f"lr = {share}/L")
        axes.semilogy(counts, 0.5**counts, "k:", label="Lemma 3.5, for 0.5/L")
        axes.set(xlabel="inner steps", ylabel="relative distance to the proximal point")
    return f"After 20 inner steps at 1/(2L): {distances[-1]:.1e}; the bound is {0.5**20:.1e}"


def gap(setup: Setup) -> str:
    game, start = torch.rand(32, 32) * 2 - 1, torch.full((32,), 1 / 32)
    lr, calls = tm.stepsizes.clairvoyant_eg(torch.linalg.matrix_norm(game, 2).item()), 4000
    with setup.figure("cevher-gap") as axes:
        ends = []
        for count in (2, 4, 10):
            optimizer = tm.ClairvoyantEG(
                players(start, start), lr, inner_steps=count, prox=tm.prox.Simplex()
            )
            average, gaps, label = tm.IterateAverage(optimizer), [], f"{count} inner steps"
            total = setup.count(calls // count)
            for x, y in iterates(optimizer, lambda x, y: x @ game @ y, total, label):
                with average.applied():
                    gaps.append(tm.metrics.duality_gap(game, x, y).item())
            axes.loglog(count * torch.arange(1, total + 1), gaps, label=label)
            ends.append(f"{label} {gaps[-1]:.1e}")
        axes.set(xlabel="gradient calls", ylabel="gap of the average", title="32 × 32 game")
    return f"Gap after {setup.count(calls)} calls: " + ", ".join(ends)
