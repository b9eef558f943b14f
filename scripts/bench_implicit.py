"""The implicit step beside the explicit methods and CGDs, at equal gradient calls.

Each method is tuned on its grid with one seed, and then run on other seeds. Results are kept in
--out, so a rerun goes on where the last one stopped.
"""

import argparse
import json
import math
import multiprocessing
import os
import re
from functools import partial
from pathlib import Path
from statistics import median

import torch
from tqdm import tqdm

from support.implicit.bilinear import Bilinear
from support.implicit.methods import FOR_BILINEAR, FOR_DEEP_PINN, FOR_PINN, METHODS
from support.implicit.pinn import DeepPoisson, Poisson
from support.reporting import hardware, table

TUNING_SEED, SEEDS = 0, (1, 2, 3)
# The preconditioner of ClairvoyantAdam was designed on other seeds than these.
DEEP_SEEDS = (301, 302, 303, 304, 305)
# From a seed to the problem, the gradient calls, and each method's grid.
PROBLEMS = {
    "bilinear, condition 10": (partial(Bilinear, 10), 400, FOR_BILINEAR),
    "bilinear, condition 100": (partial(Bilinear, 100), 4000, FOR_BILINEAR),
    "PINN": (Poisson, 15_000, FOR_PINN),
    "deep PINN": (DeepPoisson, 15_000, FOR_DEEP_PINN),
}


def error_of(out: Path, job: tuple[str, str, dict, int]) -> float:
    name, method, settings, seed = job
    file = out / (re.sub(r"[^\w.]+", "_", repr(job)) + "json")
    if not file.exists():
        torch.set_num_threads(1)
        make, calls, _ = PROBLEMS[name]
        METHODS[method](problem := make(seed), calls, **settings)
        file.write_text(json.dumps(error if (error := problem.error()) < math.inf else math.inf))
    return json.loads(file.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="of one thread each")
    parser.add_argument("--out", type=Path, default=Path("runs/implicit"))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    flags = parser.parse_args()
    flags.out.mkdir(parents=True, exist_ok=True)
    cells = [(name, method) for name in flags.problems for method in PROBLEMS[name][2]]
    cells = [(name, method) for name, method in cells if method in flags.methods]
    rows = []
    with multiprocessing.get_context("spawn").Pool(flags.workers) as pool:
        errors = partial(pool.map, partial(error_of, flags.out), chunksize=1)
        for name, method in tqdm(cells):
            grid = PROBLEMS[name][2][method]
            tried = errors([(name, method, each, TUNING_SEED) for each in grid] * (len(grid) > 1))
            best = grid[tried.index(min(tried)) if tried else 0]
            seeds = DEEP_SEEDS if name == "deep PINN" else SEEDS
            found = errors([(name, method, best, seed) for seed in seeds])
            spread = f"{median(found):.1e} ({min(found):.1e} to {max(found):.1e})"
            rows.append([name, method, ", ".join(f"{k}={v}" for k, v in best.items()), spread])
    print(hardware(), table(["Problem", "Method", "Best settings", "Error: median (range)"], rows))


if __name__ == "__main__":
    main()
