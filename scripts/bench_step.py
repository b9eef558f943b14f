"""Time and memory of one optimizer iteration, beside Cooper, optax and torch.optim.Adam.

Gradients are fixed, so only the optimizer is timed. The contenders take turns in every round, and a
ratio is the median of the rounds' ratios, with its quartiles.
"""

import argparse
import gc
import itertools
import os
import platform
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial, partialmethod

import torch

import support  # noqa: F401
from extras import require

require("cooper", "optax", "tensorboard", "torchvision", extra="bench")

import cooper
import jax
import optax
import torchvision
from torch.utils.tensorboard import SummaryWriter

import gan
import torch_minmax as tm
from support.launches import SETUPS, cost
from support.reporting import hardware, table
from support.timing import ratio, timings

LR, BETAS = 1e-4, (0.5, 0.999)
TORCH = {
    "ExtraAdam": partial(tm.ExtraAdam, betas=BETAS),
    "Cooper ExtraAdam": partial(cooper.optim.ExtraAdam, betas=BETAS),
    "ExtraGradient": tm.ExtraGradient,
    "Cooper ExtraSGD": cooper.optim.ExtraSGD,
    "OptimisticAdam": partial(tm.OptimisticAdam, betas=BETAS),
    "OptimisticAdam(fused=True)": partial(tm.OptimisticAdam, betas=BETAS, fused=True),
    "ExtraAdam(fused=True)": partial(tm.ExtraAdam, betas=BETAS, fused=True),
    "OptimisticGDA(normalize=True)": partial(tm.OptimisticGDA, normalize=True),
    "Adam": partial(torch.optim.Adam, betas=BETAS),
    "fused Adam": partial(torch.optim.Adam, betas=BETAS, fused=True),
}
RATIOS = [
    ("Cooper ExtraAdam", "ExtraAdam"),
    ("Cooper ExtraSGD", "ExtraGradient"),
    ("optax", "OptimisticAdam"),
    ("Adam", "OptimisticAdam"),
    ("OptimisticAdam", "fused Adam"),
    ("OptimisticGDA(normalize=True)", "OptimisticAdam"),
    ("OptimisticAdam(fused=True)", "fused Adam"),
    ("Cooper ExtraAdam", "ExtraAdam(fused=True)"),
    ("OptimisticAdam", "OptimisticAdam(fused=True)"),
    ("ExtraAdam", "ExtraAdam(fused=True)"),
]
# The parameter sizes that an iteration must read or write.
TRANSFERS = {"fused Adam": 7, "OptimisticAdam(fused=True)": 9, "ExtraAdam(fused=True)": 15}
STREAM_BYTES = 1 << 28


def dcgan_shapes() -> list[tuple]:
    """Both players of Radford et al.'s DCGAN for 64 × 64 images."""
    shapes = []
    for widths in (100, 512, 256, 128, 64, 3), (1, 512, 256, 128, 64, 3):
        shapes += [(a, b, 4, 4) for a, b in itertools.pairwise(widths)]
    return shapes + [(width,) for width in (512, 256, 128, 64, 128, 256, 512)] * 2


def resnet_shapes() -> list[tuple]:
    with torch.device("meta"):
        return [tuple(param.shape) for param in torchvision.models.resnet50().parameters()]


SETS = {"DCGAN": dcgan_shapes, "ResNet-50": resnet_shapes, "200 small": lambda: [(16, 16)] * 200}


def size_of(shapes: list[tuple]) -> int:
    return 4 * sum(torch.Size(shape).numel() for shape in shapes)


def torch_iteration(name: str, shapes: list[tuple], device: torch.device) -> Callable[[], None]:
    params = [torch.randn(shape, device=device, requires_grad=True) for shape in shapes]
    for param in params:
        param.grad = torch.randn_like(param)
    optimizer = TORCH[name](params, lr=LR)

    def iterate() -> None:
        if hasattr(optimizer, "extrapolation"):
            optimizer.extrapolation()
        optimizer.step()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)

    return iterate


def optax_iteration(shapes: list[tuple], device: torch.device) -> Callable[[], None] | None:
    """Under jit, with its buffers donated so that it may work in place."""
    try:
        place = jax.devices(device.type)[device.index or 0]
    except RuntimeError:
        print(f"jax has no {device.type} backend here, so optax is left out")
        return None
    peer = optax.optimistic_adam_v2(LR, b1=BETAS[0], b2=BETAS[1], nesterov=False)
    params, grads = ([jax.device_put(torch.randn(s).numpy(), place) for s in shapes] for _ in "pg")
    carried = [params, peer.init(params)]

    @partial(jax.jit, donate_argnums=(0, 1))
    def update(params, state, grads):
        updates, state = peer.update(grads, state)
        return optax.apply_updates(params, updates), state

    def iterate() -> None:
        carried[:] = jax.block_until_ready(update(*carried, grads))

    return iterate


def stream(device: torch.device) -> Callable[[], None]:
    """Three transfers of STREAM_BYTES and almost no arithmetic: the machine's bandwidth."""
    target, source = torch.zeros(2, STREAM_BYTES // 4, device=device)

    def iterate() -> None:
        target.add_(source)
        if device.type != "cpu":
            torch.accelerator.synchronize(device)

    return iterate


def speed(device: torch.device, rounds: int) -> None:
    results = {}
    for label, shapes in SETS.items():
        contenders = {name: torch_iteration(name, shapes(), device) for name in TORCH}
        if peer := optax_iteration(shapes(), device):
            contenders["optax"] = peer
        results[label] = timings({**contenders, "stream": stream(device)}, rounds)
    columns = results.values()
    rows = [[n, *(f"{1e3 * statistics.median(t[n]):.1f}" for t in columns)] for n in contenders]
    print(table(["ms per iteration", *SETS], rows))
    pairs = [(a, b) for a, b in RATIOS if a in contenders]
    rows = [[f"{a} / {b}", *(ratio(t[a], t[b]) for t in columns)] for a, b in pairs]
    print(table(["Ratio of times", *SETS], rows))
    rates = {
        label: 3 * STREAM_BYTES / statistics.median(t["stream"]) for label, t in results.items()
    }
    rows = [["the machine, in GB/s", *(f"{rate / 1e9:.1f}" for rate in rates.values())]]
    for name, count in TRANSFERS.items():
        moved = {s: count * size_of(SETS[s]()) / statistics.median(results[s][name]) for s in SETS}
        rows.append([name, *(f"{moved[label] / rates[label]:.0%}" for label in SETS)])
    print(table(["Share of the memory bandwidth", *SETS], rows))


def small(device: torch.device, rounds: int) -> None:
    """One stage on two vectors of 32 entries, as one group and as two players."""

    def stages(method: type, players: int, **options: object) -> Callable[[], None]:
        x, y = (torch.randn(32, device=device, requires_grad=True) for _ in range(2))
        x.grad, y.grad = torch.randn_like(x), torch.randn_like(y)
        groups = [{"params": [x]}, {"params": [y], "maximize": True}] if players == 2 else [x, y]
        optimizer = method(groups, lr=LR, **options)
        return lambda: [optimizer.step() for _ in range(100)]

    bounded = {"prox": tm.prox.NonNegative()}
    contenders = {
        "SGD": (torch.optim.SGD, {}),
        "OptimisticGDA": (tm.OptimisticGDA, {}),
        "ExtraGradient": (tm.ExtraGradient, {}),
        "OptimisticGDA with NonNegative": (tm.OptimisticGDA, bounded),
        "ExtraGradient with NonNegative": (tm.ExtraGradient, bounded),
        "fused Adam": (torch.optim.Adam, {"fused": True}),
        "OptimisticAdam": (tm.OptimisticAdam, {}),
        "ExtraAdam": (tm.ExtraAdam, {}),
    }
    columns = [
        timings({n: stages(m, players, **o) for n, (m, o) in contenders.items()}, 2 * rounds)
        for players in (1, 2)
    ]
    peers = {name: "fused Adam" if "Adam" in name else "SGD" for name in contenders}
    rows = [
        [f"{name} / {peer}", *(ratio(times[name], times[peer]) for times in columns)]
        for name, peer in peers.items()
        if name != peer
    ]
    print(table(["A stage on two short vectors", "One group", "Two groups"], rows))


def sparse(device: torch.device, rounds: int) -> None:
    """One step on a table of 200,000 rows of 64 entries, of which 1,024 have a gradient."""

    def step(method: type) -> Callable[[], None]:
        rows = torch.nn.Embedding(200_000, 64, sparse=True, device=device)
        rows(torch.randint(200_000, (1024,), device=device)).square().sum().backward()
        return method(rows.parameters(), lr=LR).step

    times = timings({"ours": step(tm.OptimisticAdam), "peer": step(torch.optim.SparseAdam)}, rounds)
    row = ["OptimisticAdam / SparseAdam", ratio(times["ours"], times["peer"])]
    print(table(["Sparse gradients", "Ratio of times"], [row]))


def launches(device: torch.device, rounds: int) -> None:
    """Of one iteration on ResNet-50 on CUDA, estimated. Options are OptimisticAdam's."""
    with torch.device("meta"):
        buffers = [
            b.shape for b in torchvision.models.resnet50().buffers() if b.is_floating_point()
        ]
    rows = [[name, *cost(setup, resnet_shapes(), buffers)] for name, setup in SETUPS.items()]
    print(table(["Estimated for CUDA, ResNet-50", "Launches", "Waits"], rows))


def memory(device: torch.device, rounds: int) -> None:
    """From torch's allocator, over the first two iterations, in units of the parameters' size."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # silences the profiler
    rows, shapes = [], dcgan_shapes()
    size = size_of(shapes)
    for name in TORCH:
        torch_iteration(name, shapes, device)()  # so that compiling is not counted
        gc.collect()
        with torch.profiler.profile(profile_memory=True) as profile:
            iterate = torch_iteration(name, shapes, device)
            iterate(), iterate()
        del iterate
        gc.collect()
        events = profile.profiler.kineto_results.events()
        changes = [
            event.nbytes()
            for event in sorted(events, key=lambda event: event.start_ns())
            if event.name() == "[memory]" and event.device_type().name.lower() == device.type
        ]
        # Less the parameters and their gradients.
        levels = list(itertools.accumulate(changes, initial=-2 * size))
        rows.append([name, f"{levels[-1] / size:.2f}", f"{max(levels) / size:.2f}"])
    print(table(["Memory / parameters", "Between iterations", "Peak"], rows))


def scaling(device: torch.device, rounds: int) -> None:
    rows = []
    for name in "ExtraAdam", "ExtraGradient", "OptimisticAdam":
        sizes = {count: torch_iteration(name, resnet_shapes() * count, device) for count in (1, 10)}
        times = timings(sizes, max(2, rounds // 5))
        rows.append([name, ratio(times[10], times[1])])
        del sizes
    print(table(["ResNet-50, ten times over", "Ratio of times"], rows))


def monitor(device: torch.device, rounds: int) -> None:
    """The time inside two monitors over the rest of the example's default iteration."""
    spent = [0.0]

    class Timed(tm.ConvergenceMonitor):
        def _timed(self, hook: str, value: int) -> None:
            start = time.perf_counter()
            getattr(super(), hook)(value)
            spent[0] += time.perf_counter() - start

        _before_stage = partialmethod(_timed, "_before_stage")
        _after_iteration = partialmethod(_timed, "_after_iteration")

    players = tuple(player.to(device) for player in gan.models.conv((1, 28, 28)))
    game = gan.Game(gan.Recipe(), players, torch.rand(500, 1, 28, 28))
    with tempfile.TemporaryDirectory() as folder, SummaryWriter(folder) as writer:
        for index, optimizer in enumerate(game.optimizers):
            Timed(optimizer, writer, name=str(index))
        start = time.perf_counter()
        for _ in range(100 * max(2, rounds // 5)):
            game.iterate()
        rest = time.perf_counter() - start - spent[0]
    print(f"The monitor at its default interval: {spent[0] / rest:.2%} of a GAN iteration")


def main() -> None:
    parts = {
        part.__name__: part for part in (speed, small, sparse, launches, memory, scaling, monitor)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--rounds", type=int, default=15, help="at least 2 (default: %(default)s)")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    flags = parser.parse_args()
    print(f"{hardware()}, {torch.get_num_threads()} threads, {flags.device}")
    if flags.device.type == "cuda":
        print(f"{torch.cuda.get_device_name(flags.device)}, CUDA {torch.version.cuda}")
    print(f"torch_minmax {tm.__version__}, Python {platform.python_version()}")
    warnings.filterwarnings("error", "fused=True")  # A fallback would be timed under a wrong name.
    print(f"optax {optax.__version__}, jax {jax.__version__}, Cooper {cooper.__version__}")
    for name in flags.only:
        parts[name](flags.device, max(2, flags.rounds))


if __name__ == "__main__":
    main()
