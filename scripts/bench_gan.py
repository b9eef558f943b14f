"""GAN quality of our optimizers beside Adam and plain descent-ascent, at equal evaluations.

All share the example's model, loss, shifts and average.

1. With --search, tune the two rates of every method alike, on one seed at 1,500 evaluations.
2. Run the default method and Adam on three fresh seeds, on the digits and on Fashion-MNIST; the
   default method also at four times the budget.
3. Run the other methods on one fresh seed, also to their own default budget.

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
from gan_parts.recipe import METHODS
from support.gans import search
from support.gans.runner import Runner
from support.reporting import hardware, table

DEFAULT, BUDGET = options.SETTINGS["method"], options.SETTINGS["evaluations"]
SEARCH_SEED, SEARCH_BUDGET, FRESH_SEEDS = 0, 1500, (100, 101, 102)
# The rates for Fashion-MNIST. Those for the digits are the example's defaults.
FASHION_RATES = {DEFAULT: {"lr": 2e-3, "lr_ratio": 1.0}, "adam": {"lr": 4e-3, "lr_ratio": 1.0}}
ROWS = [*(("digits", method) for method in METHODS), *(("fashion", m) for m in FASHION_RATES)]


def spread(numbers: list[float]) -> str:
    low, high = min(numbers), max(numbers)
    return f"{median(numbers):.1f}" + f" ({low:.1f}–{high:.1f})" * (len(numbers) > 1)


def rows_of(runner: Runner, task: str, method: str, flags: argparse.Namespace) -> list[list]:
    def scaled(*budgets: int) -> tuple[int, ...]:
        return tuple(max(3, round(flags.effort * budget)) for budget in budgets)

    def score(trial) -> float:
        run = runner.submit(task, replace(trial, seed=SEARCH_SEED), scaled(SEARCH_BUDGET))
        return run.result()[0]["distance"]

    settings = options.settings({"method": method}, None)
    recipe = options.recipe({**settings, **(FASHION_RATES[method] if task == "fashion" else {})})
    if flags.search:
        recipe = search.tune(recipe, score)
    longest = 4 * BUDGET if (task, method) == ROWS[0] else settings["evaluations"]
    budgets = scaled(*sorted({BUDGET, longest}))
    seeds = FRESH_SEEDS if method in FASHION_RATES else FRESH_SEEDS[:1]
    runs = [runner.submit(task, replace(recipe, seed=seed), budgets) for seed in seeds]
    rates = f"{recipe.lr:g}, {recipe.lr * recipe.lr_ratio:g}"
    return [
        [task, method, rates, budget, *(spread([s[key] for s in scores]) for key in scores[0])]
        for budget, *scores in zip(budgets, *(run.result() for run in runs), strict=True)
    ]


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
            parts = list(threads.map(lambda row: rows_of(runner, *row, flags), ROWS))
    finally:
        runner.close()
    header = ["Data", "Method", "Rates", "Evaluations", "frechet", "distance"]
    print(table(header, [row for rows in parts for row in rows]))


if __name__ == "__main__":
    main()
