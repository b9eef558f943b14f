"""Times `solve` on problems of 10,000 to 200,000 variables, beside the tools made for each."""

import argparse
import os
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import torch

from support.convergence import large
from support.convergence.large_peers import Run
from support.reporting import hardware, table
from torch_minmax import SolveResult, solve

TOL, BUDGET = 1e-6, 5000


def digit_svm(mnist: Path) -> large.Instance:
    pixels, labels = large.digits(mnist, 10)
    return large.svm(pixels, torch.where(labels == 3, 1.0, -1.0).double())


# Each makes a problem from a random generator and MNIST's folder.
PROBLEMS: dict[str, Callable[[np.random.Generator, Path], large.Instance]] = {
    "median": lambda rng, _: large.median_regression(*large.measurements(rng, 20_000, 40)),
    "median-tenfold": lambda rng, _: large.median_regression(
        *large.measurements(rng, 200_000, 40), with_peer=False
    ),
    "svm-digits": lambda _, mnist: digit_svm(mnist),
    "robust": lambda rng, _: large.robust_regression(*large.measurements(rng, 20_000, 40)),
    "robust-digits": lambda _, mnist: large.robust_regression(*large.digits(mnist, 14)),
    "game": lambda rng, _: large.matrix_game(torch.tensor(rng.normal(size=(100, 20_000)))),
    "denoising": lambda rng, _: large.denoising(rng, 256),
    "inpainting": lambda rng, _: large.inpainting(rng, 128),
}


def first_solve(instance: large.Instance) -> tuple[Run, float]:
    """Return the run of `solve` and its seconds. A picture's run ends at its target error."""
    run = partial(solve, instance.objective, *instance.players, TOL, BUDGET)

    def has_arrived(result: SolveResult) -> bool:
        return bool(instance.error(result.x, result.y) <= instance.target)

    start = time.process_time()
    result = run(callback=has_arrived if instance.target else None)
    seconds = time.process_time() - start
    if instance.target:  # The timed runs stop at the same call, without computing the error.
        run = partial(run, callback=lambda so_far: so_far.evaluations >= result.evaluations)
    error = float(instance.error(result.x, result.y))
    return Run(run, f"{result.reason} after {result.evaluations:,} calls", error), seconds


def rows_for(name: str, instance: large.Instance, rounds: int) -> list[list]:
    """The methods take turns, and each time is a median. A problem without peers runs once."""
    ours, seconds = first_solve(instance)
    runs = {"`solve`": ours} | {peer: tune() for peer, tune in instance.peers.items()}
    times: dict[str, list[float]] = {method: [] for method in runs}
    for _ in range(rounds if instance.peers else 0):
        for method, run in runs.items():
            start = time.process_time()
            run.repeat()
            times[method].append(time.process_time() - start)
    medians = {method: statistics.median(own or [seconds]) for method, own in times.items()}
    return [
        [name, method, run.setting, f"{run.error:.0e}", f"{medians[method]:.2f}"]
        for method, run in runs.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    add("--mnist", type=Path, default=Path("."), help="a folder with MNIST's two t10k-*.gz files")
    add("--seed", type=int, default=0)
    add("--rounds", type=int, default=3)
    flags = parser.parse_args()
    missing = [file for file in large.mnist_files(flags.mnist) if not file.is_file()]
    if missing and any(name.endswith("digits") for name in flags.only):
        parser.error(f"{missing[0]} is missing; give --mnist, or leave out the digits with --only")
    torch.set_num_threads(1)
    print(hardware())
    for name in flags.only:
        instance = PROBLEMS[name](np.random.default_rng(flags.seed), flags.mnist)
        rows = rows_for(name, instance, flags.rounds)
        print(table(["Problem", "Method", "Run", "True error", "Seconds"], rows), flush=True)


if __name__ == "__main__":
    main()
