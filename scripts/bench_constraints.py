"""At how many rates training ends feasible and near the optimum, and what a step costs.

The model is linear, and Adam trains it on batches with a cosine schedule. A run passes if, on all
data, its last weights cost within 2 % of SciPy's optimum and miss no limit by more than 5 % of it.
A rate passes if most seeds do. Results are kept in --out, so a rerun goes on where it stopped.
"""

import argparse
import json
import time
from pathlib import Path
from statistics import median

import torch
from tqdm import tqdm

from support.constraints.contenders import CONTENDERS
from support.constraints.tasks import TASKS, Task
from support.reporting import hardware, table

RATES = [10 ** (power / 2) for power in range(-8, 3)]
SEEDS, BATCH, MODEL_RATE = (0, 1, 2), 128, 0.02
COST_ERROR, VIOLATION = 0.02, 0.05


def train(task: Task, contender: str, rate: float, seed: int, steps: int) -> dict:
    w, bound = (torch.zeros(s, dtype=torch.float64, requires_grad=True) for s in (task.weights, ()))
    optimizer = torch.optim.Adam([w, bound], MODEL_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    step = CONTENDERS[contender](task, w, bound, optimizer, rate)
    random, seconds = torch.Generator().manual_seed(seed), 0.0
    for _ in range(steps):
        rows, start = torch.randperm(task.rows, generator=random)[:BATCH], time.process_time()
        step(rows)
        seconds += time.process_time() - start
        schedule.step()
    return {"errors": task.errors(w), "seconds": seconds / steps}


def passing(runs: dict[float, list[dict]]) -> str:
    def passes(run: dict) -> bool:
        return run["errors"][0] <= COST_ERROR and run["errors"][1] <= VIOLATION

    good = [rate for rate, seeds in runs.items() if 2 * sum(map(passes, seeds)) > len(seeds)]
    ends = sorted({f"{rate:.1g}" for rate in good[:1] + good[-1:]}, key=float)
    return f"{len(good)}" + f" ({' to '.join(f'{float(end):g}' for end in ends)})" * bool(good)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500, help="(default: %(default)s)")
    parser.add_argument("--out", type=Path, default=Path("runs/constraints"))
    flags = parser.parse_args(arguments)
    torch.set_num_threads(1)
    flags.out.mkdir(parents=True, exist_ok=True)
    results: dict = {contender: {name: {} for name in TASKS} for contender in CONTENDERS}
    for name, make in TASKS.items():
        task = make()
        for rate in tqdm(RATES, name):
            file = flags.out / f"{name}-{rate:.1g}-{flags.steps}.json".replace(" ", "_")
            if not file.exists():
                runs = {c: [train(task, c, rate, s, flags.steps) for s in SEEDS] for c in results}
                file.write_text(json.dumps(runs))
            for contender, seeds in json.loads(file.read_text()).items():
                results[contender][name][rate] = seeds

    def cost(contender: str) -> float:
        return median(
            r["seconds"] for t in results[contender].values() for s in t.values() for r in s
        )

    rows = [
        [
            contender,
            *map(passing, tasks.values()),
            f"{cost(contender) / cost('a fixed penalty'):.2f}",
        ]
        for contender, tasks in results.items()
    ]
    print(hardware(), table([f"Rates that pass, of {len(RATES)}", *TASKS, "A step's time"], rows))


if __name__ == "__main__":
    main()
