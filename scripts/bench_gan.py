"""GAN quality of our optimizers beside Adam, at equal gradient evaluations.

1. With --search, tune six families of methods alike, on the digits, with one seed.
2. Run every form at the same five learning rates and three seeds, on the digits and the Gaussians.
3. Compare the winner with the best Adam on fresh seeds, and sweep the learning rate of each, at
   that budget and at twice as much.
4. Repeat that comparison with the DCGAN on Fashion-MNIST.

Results are kept in --out as they arrive, so a rerun goes on where the last one stopped.
"""

import argparse
import math
import os
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from statistics import median

import _paths  # noqa: F401
from gan_bench import search
from gan_bench.runner import Runner
from gan_parts import data
from gan_parts.recipe import Recipe
from reporting import hardware, table

BUDGETS = {"digits": 2000, "long digits": 4000, "gaussians": 2000, "fashion": 1500}
GRID = (1e-3, 2e-3, 4e-3, 8e-3, 1.6e-2)
SEARCH_SEED, GRID_SEEDS, FRESH_SEEDS = 0, (1, 2, 3), (100, 101, 102, 103, 104)


def values(scores: list, which: str = "averaged", key: str = "frechet") -> list[float]:
    return [score[which][key] for score in scores]


def spread(numbers: list[float], style: str = ".0f") -> str:
    return f"{median(numbers):{style}} ({min(numbers):{style}}–{max(numbers):{style}})"


def describe(recipe: Recipe) -> str:
    shown = {axis: getattr(recipe, axis) for axis in search.AXES if search.applies(axis, recipe)}
    return ", ".join(f"{axis} {value}" for axis, value in shown.items())


def forms(tuned: dict[str, Recipe]) -> dict[str, Recipe]:
    """The rows of the grid. A form that was not tuned itself takes its family's settings."""
    slow = tuned["OptimisticAdam + Lookahead"]
    with_lookahead = replace(
        tuned["ExtraAdam"], lookahead=slow.lookahead, lookahead_alpha=slow.lookahead_alpha
    )
    result = {}
    for name, recipe in {**tuned, "ExtraAdam + Lookahead": with_lookahead}.items():
        if "," in name:
            result[name] = recipe
        else:
            for updates in [recipe.updates] if recipe.lookahead else search.AXES["updates"]:
                result[f"{name}, {updates}"] = replace(recipe, updates=updates)
    return result


def run_grid(runner: Runner, task: str, rows: dict[str, Recipe]) -> dict[str, dict]:
    futures = {
        name: {lr: runner.submit(task, replace(recipe, lr=lr), GRID_SEEDS) for lr in GRID}
        for name, recipe in rows.items()
    }
    return {name: {lr: f.result() for lr, f in row.items()} for name, row in futures.items()}


def digits_grid(runner: Runner, rows: dict[str, Recipe]) -> dict[str, Recipe]:
    """Print the table. Return the best Adam, the winner, and the best form with Lookahead."""
    lines, best = [], {}
    for name, by_rate in run_grid(runner, "digits", rows).items():
        medians = {lr: median(values(scores)) for lr, scores in by_rate.items()}
        lr = min(medians, key=medians.get)
        best[name] = medians[lr], replace(rows[name], lr=lr)
        at_best = (spread(values(by_rate[lr], which)) for which in ("averaged", "last"))
        lines.append([name, *(f"{value:.0f}" for value in medians.values()), *at_best])
    print(table(["Digits", *map(str, GRID), "Best rate: averaged", "last"], lines), flush=True)
    stock = [name for name in best if name.startswith("Adam,")]
    groups = stock, best.keys() - stock, [name for name in best if "Lookahead" in name]
    names = (min(sorted(group), key=lambda name: best[name][0]) for group in groups)
    return {name: best[name][1] for name in names}


def gaussians_grid(runner: Runner, rows: dict[str, Recipe]) -> None:
    def merit(scores: list) -> float:
        return median(s["averaged"]["modes"] * s["averaged"]["good"] for s in scores)

    lines = []
    for name, by_rate in run_grid(runner, "gaussians", rows).items():
        lr = max(by_rate, key=lambda rate: merit(by_rate[rate]))  # noqa: B023
        cells = [
            spread(values(by_rate[lr], which, key), style)
            for which in ("averaged", "last")
            for key, style in (("modes", ".0f"), ("good", ".0%"))
        ]
        lines.append([name, lr, *cells])
    header = ["25 Gaussians", "Best rate", "Averaged: modes", "good", "Last: modes", "good"]
    print(table(header, lines), flush=True)


def fresh_seeds(runner: Runner, finalists: dict[str, Recipe], task: str, seeds: tuple) -> None:
    """The first finalist is Adam, which may also use a neighbouring rate if that does better."""
    tried: dict[str, dict[float, float]] = {name: {} for name in finalists}

    def submit(name: str, lr: float) -> Future:
        return runner.submit(task, replace(finalists[name], lr=lr), seeds)

    def score(name: str, lr: float) -> float:
        tried[name][lr] = median(values(submit(name, lr).result()))
        return tried[name][lr]

    def edge(name: str, lr: float, factor: float) -> float:
        """Where the score leaves twice Adam's best, interpolated in logarithms."""
        if lr * factor not in search.RATES:
            return lr
        inside, outside = score(name, lr), score(name, lr * factor)
        if outside <= 2 * baseline:
            return edge(name, lr * factor, factor)
        return lr * factor ** (math.log(2 * baseline / inside) / math.log(outside / inside))

    def row(name: str) -> list:
        best = min(around[name], key=lambda lr: score(name, lr))
        width = "none"
        if score(name, best) <= 2 * baseline:
            low, high = edge(name, best, 0.5), edge(name, best, 2)
            width = f"{low:.4f}–{high:.4f} ({high / low:.1f}×)"
        tuned = submit(name, finalists[name].lr).result()
        cells = [spread(values(tuned, which), ".1f") for which in ("averaged", "last")]
        sweep = ", ".join(f"{lr}: {value:.0f}" for lr, value in sorted(tried[name].items()))
        return [name, *cells, f"{median(values(tuned)) / baseline:.2f}", width, sweep]

    around = {n: {r.lr * k: submit(n, r.lr * k) for k in (1, 2, 0.5)} for n, r in finalists.items()}
    adam = next(iter(finalists))
    baseline = min(score(adam, lr) for lr in around[adam])
    with ThreadPoolExecutor() as threads:
        lines = list(threads.map(row, finalists))
    columns = ["Averaged", "Last", "Over Adam's best", "Rates within twice that", "By rate"]
    print(table([f"Fresh seeds, {task}", *columns], lines), flush=True)


def fashion(runner: Runner, finalists: dict[str, Recipe]) -> None:
    """Each picks one of three rates with one seed, and is then run with three others."""
    trials = {
        name: {lr: runner.submit("fashion", replace(r, lr=lr), (SEARCH_SEED,)) for lr in GRID[1:4]}
        for name, r in finalists.items()
    }
    runs = {}
    for name, by_rate in trials.items():
        lr = min(by_rate, key=lambda rate: values(by_rate[rate].result()))  # noqa: B023
        recipe = replace(finalists[name], lr=lr)
        runs[name, lr] = [runner.submit("fashion", recipe, (seed,)) for seed in FRESH_SEEDS[:3]]
    lines = [
        [
            *key,
            *(spread(values([f.result()[0] for f in row], w), ".1f") for w in ("averaged", "last")),
        ]
        for key, row in runs.items()
    ]
    print(table(["Fashion-MNIST, DCGAN", "Rate", "Averaged", "Last"], lines), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--fashion", default="fashion-mnist", help="its folder of IDX files (default: download)")
    add("--workers", type=int, default=os.cpu_count(), help="processes of one thread each")
    add("--search", action="store_true", help="tune anew, in place of the stored settings")
    add("--effort", type=float, default=1.0, help="a multiple of the budgets")
    add("--out", type=Path, default=Path("runs/bench_gan"))
    flags = parser.parse_args()
    try:
        data.load(flags.fashion)  # fail now, not in an hour
    except data.DataError as error:
        parser.error(f"--fashion: {error}")
    budgets = {task: max(2, round(flags.effort * budget)) for task, budget in BUDGETS.items()}
    print(f"{hardware()}; gradient evaluations per player: {budgets}")
    runner = Runner(flags.out / "results.jsonl", flags.workers, budgets, flags.fashion)

    def search_score(recipe: Recipe) -> float:
        return values(runner.submit("digits", recipe, (SEARCH_SEED,)).result())[0]

    try:
        tuned = search.tune_all(search_score) if flags.search else search.TUNED
        print(table(["Family", "Tuned settings"], [[n, describe(r)] for n, r in tuned.items()]))
        finalists = digits_grid(runner, forms(tuned))
        pair = dict(list(finalists.items())[:2])
        fresh_seeds(runner, finalists, "digits", FRESH_SEEDS)
        fresh_seeds(runner, pair, "long digits", FRESH_SEEDS[:3])
        fashion(runner, pair)
        gaussians_grid(runner, forms(tuned))
    finally:
        runner.close()


if __name__ == "__main__":
    main()
