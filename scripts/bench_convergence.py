"""Gradient calls and wall time of `solve`, beside ExtraGradient and OptimisticGDA at their best.

The baselines' results are kept in --out, so a later run repeats only `solve`.
"""

import argparse
import json
import os
import statistics
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import torch_minmax
from support.convergence import baselines, linear, rescaled
from support.convergence.problems import FAMILIES, RAW_FAMILIES, Problem
from support.reporting import hardware, table

TOL = 1e-8
SCALED = {**RAW_FAMILIES, "badly scaled LP": linear.badly_scaled}
TIMED_CALLS, SCALED_CAP, VERDICT_CAP = 300, 20_000, 800
RESCALED_UP_TO = 2_000  # calls; longer solves are not repeated at other scales


def objective_of(problem: Problem, scale: float = 1.0):
    """A function whose gradient at each point is the problem's closed form."""

    def objective(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        for_x, for_y = problem.field(x.detach().numpy(), y.detach().numpy())
        return x @ torch.from_numpy(scale * for_x) - y @ torch.from_numpy(scale * for_y)

    return objective


class Reached(Exception):
    """The benchmark's criterion holds."""


def run_solve(problem: Problem, cap: int, scale: float = 1.0) -> dict:
    """Its own stopping rule is off. It ends where the baselines' criterion first holds."""
    flat, curve, calls, judging = baselines.Flat(problem), [], 0, 0.0

    def judged(x: np.ndarray, y: np.ndarray) -> tuple:
        nonlocal calls, judging
        field, start = problem.field(x, y), time.process_time()
        calls += 1
        error = float(flat.residual(np.r_[x, y], np.concatenate(field)))
        if not curve or error < 0.9 * curve[-1][1] or error <= TOL:
            curve.append((calls, error))
        judging += time.process_time() - start
        if error <= TOL:
            raise Reached
        return field

    players, start = (problem.x0, problem.y0), time.process_time()
    operators = problem.x_set.operator, problem.y_set.operator
    with suppress(Reached), np.errstate(all="ignore"):
        objective = objective_of(replace(problem, field=judged), scale)
        torch_minmax.solve(objective, *players, *operators, tol=0, max_evaluations=cap)
    seconds, converged = time.process_time() - start - judging, curve[-1][1] <= TOL
    return dict(
        calls=calls if converged else cap, converged=converged, seconds=seconds, curve=curve
    )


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


def problem_of(instance: Problem | linear.Program) -> Problem:
    return instance if isinstance(instance, Problem) else instance.lagrangian()


def measure_peers(instance: Problem | linear.Program, cap: int) -> dict:
    runs = {method: run_baseline(method, problem_of(instance), cap) for method in baselines.METHODS}
    return runs if isinstance(instance, Problem) else {**runs, "PDLP": instance.pdlp(TOL, cap)}


def measure_solve(problem: Problem, cap: int) -> dict:
    run = run_solve(problem, cap)
    scales = (1e-6, 1e6) if run["calls"] < RESCALED_UP_TO else ()
    return {"solve": run, "rescaled": [run_solve(problem, cap, scale)["calls"] for scale in scales]}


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
    figure = Figure(figsize=(12, 9), layout="constrained")
    panels = iter(figure.subplots(4, 4, sharey=True).flat)
    for (family, instances), axes in zip(results.items(), panels, strict=False):
        for method in ("solve", *baselines.METHODS):
            calls, residuals = np.array(instances[0][method]["curve"]).T
            axes.loglog(calls, np.minimum.accumulate(residuals), label=method)
        axes.set(title=family, ylim=(TOL, 2))
    for spare in panels:
        spare.axis("off")
    figure.legend(*axes.get_legend_handles_labels(), loc="lower right", bbox_to_anchor=(0.95, 0.1))
    figure.supxlabel("gradient calls")
    figure.supylabel("best error")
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


def verdicts(count: int, cap: int) -> str:
    results = [rescaled.trial(seed, cap) for seed in tqdm(range(count))]
    counts = Counter((r.solvable, r.reason) for r in results)
    false = Counter((r.solvable, r.reason) for r in results if r.is_false)
    rows = [[*key, counts[key], false[key]] for key in sorted(counts, reverse=True)]
    seeds = [seed for seed, result in enumerate(results) if result.is_false]
    return table(["Solvable", "Reason", "Count", "False"], rows) + f"\nFalse at the seeds {seeds}"


def beside_pdlp(name: str, runs: dict) -> list:
    shown = (runs[method] for method in ("solve", "PDLP", *baselines.METHODS))
    ours, theirs, *others = (f"{r['calls']:,}" if r["converged"] else "unsolved" for r in shown)
    both = "unsolved" not in (ours, theirs)
    share = f"{runs['solve']['calls'] / runs['PDLP']['calls']:.1f}" if both else ""
    return [name, ours, theirs, share, *others]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "--families",
        nargs="+",
        choices=FAMILIES | SCALED,
        default=[*FAMILIES, *SCALED],
        metavar="NAME",
    )
    add("--seeds", nargs="+", type=int, default=[100, 101, 102], help="tuning used 0 to 4")
    add("--sizes", nargs="+", type=float, default=[0.7, 1.4, 2.0], help="by turns; tuning used 1")
    add("--cap", type=int, default=100_000, help="gradient calls (default: %(default)s)")
    add("--scaling", action="store_true", help="only time an iteration at growing sizes")
    add("--netlib", type=Path, help="a folder of LPs, each an .npz of scipy's linprog arguments")
    add(
        "--verdicts", type=int, metavar="N", help="only count false verdicts on N rescaled programs"
    )
    add("--out", type=Path, default=Path("runs/convergence"))
    flags = parser.parse_args()
    torch.set_num_threads(1)
    print(hardware())
    if flags.scaling or flags.verdicts:
        print(scaling() if flags.scaling else verdicts(flags.verdicts, min(flags.cap, VERDICT_CAP)))
        return
    files = sorted(flags.netlib.glob("*.npz")) if flags.netlib else []
    try:
        if flags.netlib and not files:
            raise ValueError(f"{flags.netlib} holds no .npz file")
        netlib = {file.stem: linear.read(file) for file in files}
    except ValueError as error:
        parser.error(f"--netlib: {error}")
    flags.out.mkdir(parents=True, exist_ok=True)

    def remembered(name: str, instance: Problem | linear.Program) -> dict:
        cap = flags.cap if name.startswith(tuple(FAMILIES)) else min(flags.cap, SCALED_CAP)
        file = flags.out / f"{name}-{cap}.json".replace(" ", "_")
        if not file.exists():
            file.write_text(json.dumps(measure_peers(instance, cap)))
        return {**json.loads(file.read_text()), **measure_solve(problem_of(instance), cap)}

    results: dict[str, list[dict]] = {family: [] for family in flags.families}
    for turn, seed, family in tqdm(
        [(*pair, f) for pair in enumerate(flags.seeds) for f in results]
    ):
        size = flags.sizes[turn % len(flags.sizes)]
        instance = (FAMILIES | SCALED)[family](np.random.default_rng(seed), size)
        results[family].append(remembered(f"{family}-{seed}-{size}", instance))
    rows = [summary(family, instances) for family, instances in results.items()]
    if usual := [runs for family in FAMILIES for runs in results.get(family, [])]:
        rows.append(summary("**all but the raw data and LPs**", usual))
    ratios = [f"{name} / solve, {key}" for key in ("calls", "time") for name in ("EG", "OGDA")]
    print(table(["Family", "Solved", "Calls of solve", *ratios, "Rescaled"], rows), flush=True)
    draw(results, flags.out / "convergence.png")

    programs = {f"{f} {i}": runs for f in results for i, runs in enumerate(results[f], 1)}
    programs.update({name: remembered(name, program) for name, program in tqdm(netlib.items())})
    rows = [beside_pdlp(name, runs) for name, runs in programs.items() if "PDLP" in runs]
    print(table(["LP", "Calls of solve", "Iterations of PDLP", "Ratio", "EG", "OGDA"], rows))


if __name__ == "__main__":
    main()
