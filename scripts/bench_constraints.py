"""How often training under constraints ends feasible and near the optimum, and what a step costs.

Adam trains the model on batches, with a cosine schedule. A run passes if, on all data, its last
weights cost within 2 % of SciPy's optimum and miss no limit by more than 5 % of it. A network has
no known optimum, so there the reference is the best feasible run of any fixed rate on that seed.
A setting passes if most seeds do. Results are kept in --out, so a rerun goes on where it stopped.

The part `policy` is a reinforcement-learning loop. Each update of its multiplier is tuned in the
first set of units, on a seed that is not reported, and is then tried in all of them.
"""

import argparse
import functools
import json
import math
import re
from collections.abc import Callable
from pathlib import Path
from time import process_time

import torch
from tqdm import tqdm

from support.constraints import rollouts
from support.constraints.contenders import CONTENDERS, Step
from support.constraints.more_tasks import HELD_OUT, TUNED_ON
from support.constraints.tasks import TASKS, Task
from support.reporting import hardware, table
from support.timing import ratio, timings

RATES = [10 ** (power / 2) for power in range(-8, 3)]
SCALES = (0.01, 1.0, 100.0)
SEEDS, BATCH, MODEL_RATE = (0, 1, 2), 128, 0.02
COST_ERROR, VIOLATION = 0.02, 0.05
OURS = "`Multipliers`"
# The factors on a policy's reward and on its cost.
UNITS = [(1, 1), (1, 30), (1, 0.03), (30, 1), (0.03, 1), (30, 30), (1000, 1), (0.001, 1)]
TUNING_SEED = 100


@functools.cache
def task_named(name: str) -> Task:
    return (TUNED_ON | HELD_OUT)[name]()


def build(task: Task, contender: str, rate: float | str, seed: int, **options: float) -> tuple:
    """Return the weights, their optimizer, and the contender's step."""
    w = torch.zeros(task.weights, dtype=torch.float64) if task.start is None else task.start(seed)
    bound = torch.zeros((), dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam([w.requires_grad_(), bound], MODEL_RATE, fused=True)
    return w, optimizer, CONTENDERS[contender](task, w, bound, optimizer, rate, **options)


def train(
    name: str, contender: str, rate: float | str, seed: int, steps: int, **options: float
) -> tuple[float, float]:
    """Return the last weights' cost and largest violation."""
    task = task_named(name)
    w, optimizer, step = build(task, contender, rate, seed, **options)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    random = torch.Generator().manual_seed(seed)
    for _ in range(steps):
        step(torch.randperm(task.rows, generator=random)[:BATCH])
        schedule.step()
    cost, violation = task.cost_and_violation(w.detach())
    return cost.item(), violation


class Runs:
    """Trains each setting once, and keeps its result in a file."""

    def __init__(self, out: Path, steps: int) -> None:
        self._out, self._steps = out, steps

    def result(self, *job: object, **options: float) -> tuple[float, float]:
        file = self._out / re.sub(r"[^\w.]+", "_", f"{job} {options} {self._steps}.json")
        if not file.exists():
            file.write_text(json.dumps(train(*job, self._steps, **options)))
        return json.loads(file.read_text())

    def passes(self, name: str, contender: str, rate: float | str, **options: float) -> bool:
        task, outcomes = task_named(name), []
        for seed in SEEDS:
            cost, violation = self.result(name, contender, rate, seed, **options)
            if task.start is None:
                error = abs(cost / task.optimum - 1)
            else:
                fixed = [self.result(name, OURS, each, seed) for each in RATES]
                error = cost / min((c for c, v in fixed if v <= VIOLATION), default=math.inf) - 1
            outcomes.append(error <= COST_ERROR and violation <= VIOLATION)
            if 2 * outcomes.count(outcomes[-1]) > len(SEEDS):  # The other seeds cannot outvote.
                break
        return outcomes[-1]

    def passing_rates(self, name: str, contender: str) -> str:
        good = [rate for rate in RATES if self.passes(name, contender, rate)]
        ends = sorted({float(f"{rate:.1g}") for rate in good[:1] + good[-1:]})
        return f"{len(good)} ({' to '.join(f'{end:g}' for end in ends)})" if good else "0"


def auto(runs: Runs) -> str:
    rows = []
    for name in tqdm([*TUNED_ON, *HELD_OUT]):
        cells = ["yes" if runs.passes(name, OURS, "auto", scale=s) else "**no**" for s in SCALES]
        rows.append([name + " †" * (name in HELD_OUT), *cells, runs.passing_rates(name, OURS)])
    scales = [f"`auto`, loss × {scale:g}" for scale in SCALES]
    return table(["Task († held out)", *scales, f"Fixed rates that pass, of {len(RATES)}"], rows)


def peers(runs: Runs) -> str:
    rows = [[c, *(runs.passing_rates(name, c) for name in TASKS)] for c in tqdm(CONTENDERS)]
    return table([f"Rates that pass, of {len(RATES)}", *TASKS], rows)


def policy(_: Runs) -> str:
    """The worst seed's error, in bold if it is over 10 %."""

    def row(name: str, build: Callable, settings: list[tuple]) -> list[str]:
        best = min(settings, key=lambda s: rollouts.error(build(*s), *UNITS[0], TUNING_SEED))
        errors = [max(rollouts.error(build(*best), *u, seed) for seed in SEEDS) for u in UNITS]
        cells = [f"{100 * e:.1f}" if e <= 0.1 else f"**{100 * e:.0f}**" for e in errors]
        return [name, ", ".join(map(str, best)), *cells]

    rows = [row(name, *update) for name, update in tqdm(rollouts.UPDATES.items())]
    return table(["Error in %", "Setting", *(f"{reward}, {cost}" for reward, cost in UNITS)], rows)


def time(runs: Runs) -> str:
    """The whole training step's processor time, over that with Cooper's νPI."""

    def repeated(step: Step) -> Callable[[], object]:
        return lambda: [step(torch.arange(BATCH)) for _ in range(20)]

    settings = {"auto": (OURS, "auto"), "a fixed rate": (OURS, 0.1), "νPI": ("Cooper's νPI", 0.1)}
    columns = [
        timings(
            {k: repeated(build(task_named(n), *s, 0)[2]) for k, s in settings.items()},
            15,
            clock=process_time,
        )
        for n in TASKS
    ]
    rows = [[key, *(ratio(t[key], t["νPI"]) for t in columns)] for key in list(settings)[:2]]
    return table(["A step's time over Cooper's", *TASKS], rows)


def main(arguments: list[str] | None = None) -> None:
    parts = {part.__name__: part for part in (auto, peers, policy, time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500, help="(default: %(default)s)")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--out", type=Path, default=Path("runs/constraints"))
    flags = parser.parse_args(arguments)
    torch.set_num_threads(1)
    flags.out.mkdir(parents=True, exist_ok=True)
    print(hardware())
    for name in flags.only:
        print(parts[name](Runs(flags.out, flags.steps)), flush=True)


if __name__ == "__main__":
    main()
