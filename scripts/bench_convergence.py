"""Gradient calls and wall time of `solve`, beside ExtraGradient and OptimisticGDA at their best.

Each instance's result is kept in --out, so a rerun goes on where the last one stopped.
"""

import argparse
import json
import os
import statistics
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import torch_minmax
from support.convergence import baselines
from support.convergence.problems import FAMILIES, Problem
from support.reporting import hardware, table

TOL = 1e-8
TIMED_CALLS = 300
RESCALED_UP_TO = 25_000  # calls; longer solves are not repeated at other scales


def objective_of(problem: Problem, scale: float = 1.0):
    """A function whose gradient at each point is the problem's closed form."""

    def objective(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        for_x, for_y = problem.field(x.detach().numpy(), y.detach().numpy())
        return x @ torch.from_numpy(scale * for_x) - y @ torch.from_numpy(scale * for_y)

    return objective


class Curve(list):
    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self.append((step, value))


def run_solve(problem: Problem, cap: int, scale: float = 1.0) -> dict:
    start, curve = time.process_time(), Curve()
    players = map(torch.from_numpy, (problem.x0, problem.y0))
    operators = problem.x_set.operator, problem.y_set.operator
    objective = objective_of(problem, scale)
    result = torch_minmax.solve(objective, *players, *operators, TOL, cap, writer=curve)
    seconds = time.process_time() - start
    return dict(calls=result.evaluations, converged=result.converged, seconds=seconds, curve=curve)


def package_optimizer(method: str, problem: Problem, lr: float) -> tuple:
    """The baseline as a user would run it, and its closure."""
    x, y = (torch.tensor(start, requires_grad=True) for start in (problem.x0, problem.y0))
    groups = [
        {"params": [x], "prox": problem.x_set.operator},
        {"params": [y], "prox": problem.y_set.operator, "maximize": True},
    ]
    optimizer, objective = getattr(torch_minmax, method)(groups, lr), objective_of(problem)

    def closure() -> None:
        optimizer.zero_grad()
        objective(x, y).backward()

    return optimizer, closure


def run_baseline(method: str, problem: Problem, cap: int) -> dict:
    """Its time is that of the package's optimizer over some calls, scaled to all the calls."""
    tuned, curve = baselines.tune(method, problem, TOL, cap)
    optimizer, closure = package_optimizer(method, problem, tuned.lr)
    start = time.process_time()
    for _ in range(TIMED_CALLS):
        closure()
        optimizer.step()
    seconds = (time.process_time() - start) * tuned.calls / TIMED_CALLS
    return {**tuned._asdict(), "seconds": seconds, "curve": curve}


def measure(family: str, seed: int, size: float, cap: int) -> dict:
    problem = FAMILIES[family](np.random.default_rng(seed), size)
    runs = {method: run_baseline(method, problem, cap) for method in baselines.METHODS}
    runs["solve"] = run_solve(problem, cap)
    scales = (1e-6, 1e6) if runs["solve"]["calls"] < RESCALED_UP_TO else ()
    runs["rescaled"] = [run_solve(problem, cap, scale)["calls"] for scale in scales]
    return runs


def ratio(instances: list[dict], method: str, key: str) -> str:
    """The geometric mean over instances; a lower bound if the baseline ever hit the cap."""
    value = statistics.geometric_mean(runs[method][key] / runs["solve"][key] for runs in instances)
    bound = "" if all(runs[method]["converged"] for runs in instances) else "≥ "
    return f"{bound}{value:,.{1 if value < 100 else 0}f}"


def summary(name: str, instances: list[dict]) -> list:
    calls = sorted(runs["solve"]["calls"] for runs in instances)
    changes = [c / runs["solve"]["calls"] for runs in instances for c in runs["rescaled"]]
    return [
        name,
        f"{sum(runs['solve']['converged'] for runs in instances)}/{len(instances)}",
        f"{statistics.median(calls):,.0f} ({calls[0]:,}–{calls[-1]:,})",
        *(ratio(instances, m, key) for key in ("calls", "seconds") for m in baselines.METHODS),
        f"{max(max(changes), 1 / min(changes)):.2f}" if changes else "not run",
    ]


def draw(results: dict[str, list[dict]], file: Path) -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    panels = iter(figure.subplots(3, 4, sharey=True).flat)
    for (family, instances), axes in zip(results.items(), panels, strict=False):
        for method in ("solve", *baselines.METHODS):
            calls, residuals = np.array(instances[0][method]["curve"]).T
            axes.loglog(calls, np.minimum.accumulate(residuals), label=method)
        axes.set(title=family, ylim=(TOL, 2))
    for spare in panels:
        spare.axis("off")
    figure.legend(*axes.get_legend_handles_labels(), loc="lower right", bbox_to_anchor=(0.95, 0.1))
    figure.supxlabel("gradient calls")
    figure.supylabel("best relative residual")
    figure.savefig(file, dpi=75)


def scaling() -> str:
    """Time per iteration and state size, on a diagonal bilinear game of growing size."""
    rows = []
    for count in (20_000, 200_000, 2_000_000):
        problem = FAMILIES["diagonal bilinear"](np.random.default_rng(0), count / 60)
        x, y = (torch.tensor(start, requires_grad=True) for start in (problem.x0, problem.y0))
        groups = [{"params": [x]}, {"params": [y], "maximize": True}]
        optimizer, objective = torch_minmax.AutoExtraGradient(groups), objective_of(problem)
        times = []
        for _ in range(40):
            start = time.process_time()
            optimizer.step(lambda: objective(x, y).backward())  # noqa: B023
            times.append(time.process_time() - start)
        stored = (value for entry in optimizer.state.values() for value in entry.values())
        size = sum(value.numel() for value in stored if torch.is_tensor(value)) / count
        rows.append([f"{count:,}", f"{1e3 * statistics.median(times[-10:]):.1f}", f"{size:.0f}"])
    return table(["Parameters", "ms per iteration", "State / parameters"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES), metavar="NAME")
    add("--seeds", nargs="+", type=int, default=[100, 101, 102], help="tuning used 0 to 4")
    add("--sizes", nargs="+", type=float, default=[0.7, 1.4, 2.0], help="by turns; tuning used 1")
    add("--cap", type=int, default=100_000, help="gradient calls (default: %(default)s)")
    add("--scaling", action="store_true", help="only time an iteration at growing sizes")
    add("--out", type=Path, default=Path("runs/bench_convergence"))
    flags = parser.parse_args()
    torch.set_num_threads(1)
    print(hardware())
    if flags.scaling:
        print(scaling())
        return

    flags.out.mkdir(parents=True, exist_ok=True)
    results: dict[str, list[dict]] = {family: [] for family in flags.families}
    for turn, seed, family in tqdm(
        [(*pair, f) for pair in enumerate(flags.seeds) for f in results]
    ):
        size = flags.sizes[turn % len(flags.sizes)]
        file = flags.out / f"{family}-{seed}-{size}-{flags.cap}.json".replace(" ", "_")
        if not file.exists():
            file.write_text(json.dumps(measure(family, seed, size, flags.cap)))
        results[family].append(json.loads(file.read_text()))
    rows = [summary(family, instances) for family, instances in results.items()]
    rows.append(summary("**all**", [runs for instances in results.values() for runs in instances]))
    ratios = [f"{name} / solve, {key}" for key in ("calls", "time") for name in ("EG", "OGDA")]
    print(table(["Family", "Solved", "Calls of solve", *ratios, "Rescaled"], rows))
    draw(results, flags.out / "convergence.png")


if __name__ == "__main__":
    main()
