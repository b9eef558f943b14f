"""Sharpness-aware minimisation: accuracy beside SGD and AdamW, and time beside pytorch-optimizer.

Accuracy is that of examples/noisy_labels.py, at equal gradient calls. Every method gets the same
number of trials on a seed that is not reported, over its rate, its weight decay and, for SAM, rho.
A last table leaves SGD's decay at its usual value. The validation set chooses the trial, and the
moment for early stopping. Finished runs are kept in --out, so the benchmark can resume; empty that
folder after changing the example.
"""

import argparse
import copy
import json
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import cycle, islice
from pathlib import Path

import torch

import support  # noqa: F401
from extras import require

require("mlxtend", "pytorch_optimizer", "torchvision", extra="bench")

import noisy_labels
import torch_minmax as tm
from support.reporting import hardware, table
from support.timing import ratio, timings

TUNING_SEED, SEEDS = 100, (0, 1, 2)
MOMENTS = "end", "early stopping"
HALF_DECADES = [float(f"{digit}e{power}") for power in range(-5, 2) for digit in (1, 3)]
VALUES = {
    "lr": HALF_DECADES,
    "weight_decay": [0, *HALF_DECADES],
    "rho": [0.0125, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6],
}
SGD, ADAM = {"lr": 0.03, "weight_decay": 3e-3}, {"lr": 3e-3, "weight_decay": 0.3}
# For each method: its constructor, and the settings that the search starts from.
METHODS = {
    "SGD": (partial(torch.optim.SGD, momentum=0.9, fused=True), SGD),
    "SharpnessAwareSGD": (partial(tm.SharpnessAwareSGD, momentum=0.9), {**SGD, "rho": 0.1}),
    "AdamW": (partial(torch.optim.AdamW, fused=True), ADAM),
    "SharpnessAwareAdam": (
        partial(tm.SharpnessAwareAdam, decoupled_weight_decay=True),
        {**ADAM, "rho": 0.1},
    ),
}
# For each table: the share of wrong labels, the methods, their fixed settings, and trials for each.
TABLES = [
    (0.4, list(METHODS), {}, 24),
    (0.0, list(METHODS), {}, 24),
    (0.4, ["SGD", "SharpnessAwareSGD"], {"weight_decay": 5e-4}, 10),
]
load_digits = cache(noisy_labels.load_digits)


def run(folder: Path, wrong_share: float, name: str, settings: dict, seed: int) -> dict:
    """Return the validation and test accuracy at the "end", and with "early stopping"."""
    words = [wrong_share, name, *(f"{key}={settings[key]}" for key in sorted(settings)), seed]
    file = folder / f"{'_'.join(map(str, words))}.json"
    if not file.exists():
        training, validation, test = load_digits(wrong_share)
        models = noisy_labels.train(partial(METHODS[name][0], **settings), training, seed)
        checks = [(noisy_labels.accuracy(m, validation), copy.deepcopy(m)) for m in models]
        chosen = {"end": checks[-1], "early stopping": max(checks, key=lambda check: check[0])}
        result = {k: [score, noisy_labels.accuracy(m, test)] for k, (score, m) in chosen.items()}
        folder.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(result))
    return json.loads(file.read_text())


def neighbours(settings: dict, tuned: list[str]) -> Iterator[dict]:
    """Yield the settings that differ in one of the tuned values, by one place in VALUES."""
    for key in tuned:
        place = VALUES[key].index(settings[key])
        for other in VALUES[key][max(place - 1, 0) : place + 2]:
            if other != settings[key]:
                yield {**settings, key: other}


def search(
    trial: Callable[[dict], dict], start: dict, tuned: list[str], trials: int
) -> dict[str, dict]:
    """Return the best settings for each of MOMENTS, which take turns to lead the search.

    Each trial is a new neighbour of the best trial that still has one.
    """

    def ranked(moment: str) -> list[dict]:
        return sorted(tried, key=lambda settings: -trial(settings)[moment][0])

    tried = [start]
    for moment in islice(cycle(MOMENTS), trials - 1):
        nearby = (other for settings in ranked(moment) for other in neighbours(settings, tuned))
        tried.append(next(other for other in nearby if other not in tried))
    return {moment: ranked(moment)[0] for moment in MOMENTS}


def accuracy(flags: argparse.Namespace) -> None:
    for wrong_share, names, fixed, trials in TABLES:
        rows = []
        for name in names:
            outcome, row = partial(run, flags.out, wrong_share, name), [name]
            start = {**METHODS[name][1], **fixed}
            tuned = [key for key in start if key not in fixed]
            chosen = search(partial(outcome, seed=TUNING_SEED), start, tuned, trials)
            for moment, best in chosen.items():
                tests = [outcome(best, seed)[moment][1] for seed in SEEDS]
                row.append(f"{statistics.mean(tests):.1f} ({min(tests):.1f}–{max(tests):.1f})")
                row.append(", ".join(f"{key} {value:g}" for key, value in best.items()))
            rows.append(row)
        header = [f"{wrong_share:.0%} wrong labels", "At the end", "with", "Stopped early", "with"]
        print(table(header, rows), flush=True)


def speed(flags: argparse.Namespace) -> None:
    """Time both stages on ResNet-50's parameters. Gradients are fixed, and nobody clears them.

    On the CPU the clock is the process's CPU time, which other programs disturb less.
    """
    import pytorch_optimizer
    import torchvision

    warnings.filterwarnings("ignore", ".*first gradient still in .grad")
    with torch.device("meta"):
        shapes = [param.shape for param in torchvision.models.resnet50().parameters()]
    params = [torch.randn(shape, device=flags.device, requires_grad=True) for shape in shapes]
    for param in params:
        param.grad = torch.randn_like(param)

    def iteration(*stages: Callable) -> Callable[[], None]:
        def iterate() -> None:
            for stage in stages:
                stage()
            if flags.device.type != "cpu":
                torch.accelerator.synchronize(flags.device)

        return iterate

    rows, clock = [], time.process_time if flags.device.type == "cpu" else time.perf_counter
    for method, base, settings in (
        (tm.SharpnessAwareSGD, torch.optim.SGD, {"momentum": 0.9, "weight_decay": 5e-4}),
        (tm.SharpnessAwareAdam, torch.optim.Adam, {}),
    ):
        ours = method(params, lr=1e-4, **settings)
        contenders = {"ours": iteration(ours.extrapolation, ours.step)}
        for name, options in ("default", {}), ("fused", {"fused": True}):
            peer = pytorch_optimizer.SAM(params, base, lr=1e-4, **settings, **options)
            contenders[name] = iteration(peer.first_step, peer.second_step)
        times = timings(contenders, flags.rounds, clock)
        ratios = [ratio(times["ours"], times[name]) for name in ("default", "fused")]
        rows.append([method.__name__, f"{1000 * statistics.median(times['ours']):.0f}", *ratios])
    header = ["Optimizer", "Milliseconds", "Ratio to the peer", "To the peer with `fused=True`"]
    print(table(header, rows))


def main() -> None:
    parts = {"accuracy": accuracy, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--out", type=Path, default=Path("runs/bench_sharpness"), help="for runs")
    parser.add_argument("--device", type=torch.device, default="cpu", help="for the timing")
    parser.add_argument("--rounds", type=int, default=7, help="at least 2 (default: %(default)s)")
    flags = parser.parse_args()
    print(f"{hardware()}, {torch.get_num_threads()} threads")
    for name in flags.only:
        parts[name](flags)


if __name__ == "__main__":
    main()
