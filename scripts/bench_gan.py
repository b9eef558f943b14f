"""GAN quality of our optimizers beside Adam and plain descent-ascent, at equal evaluations.

All share the example's model, loss, shifts and average.

1. With --search, tune all alike: both players' rates, on one seed at the method's default budget.
2. Run every method on the digits, and optimistic-adam and adam on Fashion-MNIST, on three seeds
   that the search never saw.

Results and samples are kept in --out as they arrive, so a rerun goes on where the last one stopped.
"""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from statistics import median

import support  # noqa: F401
from gan_parts import data, options
from gan_parts.recipe import METHODS, Recipe
from support.gans import search
from support.gans.runner import Runner
from support.reporting import hardware, table

DEFAULT, BUDGET = options.SETTINGS["method"], options.SETTINGS["evaluations"]
SEARCH_SEED, FRESH_SEEDS = 0, (300, 301, 302)
# Scores are taken at these budgets, up to a method's default or to its entry in LONGER.
BUDGETS = tuple(times * BUDGET for times in (1, 2, 3, 4))
LONGER = {("digits", DEFAULT): 4 * BUDGET, ("digits", "adam"): 2 * BUDGET}
# The rates for Fashion-MNIST. Those for the digits are the example's defaults.
FASHION_RATES = {DEFAULT: {"lr": 1e-3, "lr_ratio": 2.0}, "adam": {"lr": 2e-3, "lr_ratio": 1.0}}
ROWS = [*(("digits", method) for method in METHODS), *(("fashion", m) for m in FASHION_RATES)]


def spread(numbers: list[float]) -> str:
    low, high = min(numbers), max(numbers)
    return f"{median(numbers):.1f}" + f" ({low:.1f}–{high:.1f})" * (len(numbers) > 1)


def row_of(runner: Runner, task: str, method: str, flags: argparse.Namespace) -> list[str]:
    def scaled(*budgets: int) -> tuple[int, ...]:
        return tuple(max(3, round(flags.effort * budget)) for budget in budgets)

    def score(trial: Recipe) -> float:
        run = runner.submit(task, replace(trial, seed=SEARCH_SEED), scaled(own))
        return run.result()[0]["distance"]

    settings = options.settings({"method": method}, None)
    recipe = options.recipe({**settings, **(FASHION_RATES[method] if task == "fashion" else {})})
    own = settings["evaluations"]
    if flags.search:
        recipe = search.tune(recipe, score)
    budgets = [budget for budget in BUDGETS if budget <= LONGER.get((task, method), own)]
    runs = [runner.submit(task, replace(recipe, seed=s), scaled(*budgets)) for s in FRESH_SEEDS]
    scores = dict(zip(budgets, zip(*(run.result() for run in runs), strict=True), strict=True))

    def cell(budget: int, key: str) -> str:
        return spread([seed[key] for seed in scores[budget]]) if budget in scores else ""

    rates = f"{recipe.lr:g}, {recipe.lr * recipe.lr_ratio:g}"
    distances = [cell(budget, "distance") for budget in BUDGETS]
    return [task, method, rates, *distances, cell(own, "frechet"), cell(own, "minutes")]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--fashion", default="fashion-mnist", help="its folder of IDX files (default: download)")
    add("--workers", type=int, default=os.cpu_count(), help="processes of one thread each")
    add("--search", action="store_true", help="tune anew, from the stored settings")
    add("--effort", type=float, default=1.0, help="a multiple of the budgets")
    add("--out", type=Path, default=Path("runs/bench_gan"))
    flags = parser.parse_args()
    try:
        data.load(flags.fashion)  # fail now, not in an hour
    except data.DataError as error:
        parser.error(f"--fashion: {error}")
    print(hardware())
    runner = Runner(flags.out, flags.workers, flags.fashion)
    try:
        with ThreadPoolExecutor(2 * flags.workers) as threads:
            rows = list(threads.map(lambda row: row_of(runner, *row, flags), ROWS))
    finally:
        runner.close()
    budgets = [f"distance at {flags.effort * budget:,.0f}" for budget in BUDGETS]
    print(table(["Data", "Method", "Rates", *budgets, "frechet", "Minutes"], rows))
    print("The last two columns are at the method's default budget.")


if __name__ == "__main__":
    main()
