"""Estimates the CUDA launches and waits of a call without a GPU, by counting its operators.

The tensors are fake, so every value that is read back is zero. A real device splits long lists over
a few more launches.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from unittest import mock

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import torch_minmax as tm
from torch_minmax._kernels import compiled, tracing
from torch_minmax._kernels.layout import are_dense_alike

Setup = Callable[[nn.Module], Callable[[], None]]


class Counter(TorchDispatchMode):
    launches = waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name == "_local_scalar_dense":
            self.waits += args[0].is_cuda
            return 0.0
        result = None if name.startswith("_fused_") else func(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, Tensor)]
        idle = func.namespace != "aten" or func.is_view or "empty" in name
        if not idle and any(tensor.is_cuda for tensor in tensors):
            self.launches += _launches(name, args)
        return result

    def read(self, tensor: Tensor) -> list[float]:
        self.waits += tensor.is_cuda
        return [0.0] * len(tensor)


def _launches(name: str, args: tuple) -> int:
    """A multi-tensor operator takes one launch only if its lists agree in layout and dtype."""
    if not name.startswith("_foreach_"):
        return 1
    lists = [arg for arg in args if isinstance(arg, list | tuple) and isinstance(arg[0], Tensor)]
    rows = list(zip(*lists, strict=True))
    dtypes = {leaf.dtype for leaf in tree_leaves(args) if isinstance(leaf, Tensor)}
    alike = all(len({t.shape for t in row}) == 1 and are_dense_alike(row) for row in rows)
    return 1 if alike and (len(dtypes) == 1 or name == "_foreach_copy_") else len(rows)


@contextmanager
def _counting() -> Iterator[Counter]:
    counter = Counter()

    def launch(_: list[Tensor]) -> None:
        counter.launches += 1

    def traced(rule, direction, prox, part, saved):
        """The rule's real graph, which gives the arithmetic on its coefficients."""
        with _disable_current_modes(), mock.patch.object(tracing, "_compiled"):
            columns = [[torch.empty(0, dtype=column[0].dtype)] for column in part.columns]
            kernel = tracing.build(rule, direction, prox, replace(part, columns=columns), saved)
        return replace(kernel, run=launch)

    stand_ins = {"build": traced, "_probes": lambda *_: (), "is_being_traced": bool, "_kernels": {}}
    with (
        mock.patch.multiple(compiled, **stand_ins),
        mock.patch.object(FakeTensor, "tolist", lambda tensor: counter.read(tensor)),
        FakeTensorMode(allow_non_fake_inputs=True),
        counter,
    ):
        yield counter


def cost(
    setup: Setup, shapes: list, buffer_shapes: list, dtype: torch.dtype = torch.float32
) -> tuple[int, int]:
    """The launches and the waits of the third call of what `setup` returns."""
    with _counting() as counter:
        made = partial(torch.zeros, dtype=dtype, device="cuda")
        model = nn.ParameterList(map(made, shapes))
        for param in model:
            param.grad = made(param.shape)
        for index, shape in enumerate(buffer_shapes):
            model.register_buffer(f"buffer_{index}", made(shape))
        call = setup(model)
        for _ in range(3):
            counter.launches = counter.waits = 0
            call()
        return counter.launches, counter.waits


def iteration(method: type = tm.OptimisticAdam, part: str = "", **options: object) -> Setup:
    """One iteration. `part` adds a "scaler", an "average" or a "lookahead"."""

    def setup(model: nn.Module) -> Callable[[], None]:
        optimizer = method(model.parameters(), **options)
        scaler = torch.amp.GradScaler("cpu", enabled=part == "scaler")
        scaler.scale(torch.ones((), device="cuda"))  # which puts the scale on that device
        lookahead = tm.Lookahead(optimizer, period=1) if part == "lookahead" else None

        def iterate() -> None:
            while True:
                scaler.step(optimizer)
                scaler.update()
                if not getattr(optimizer, "stage", 0):
                    break
            if lookahead:
                lookahead.step()

        if part == "average":
            iterate.average = tm.IterateAverage(optimizer, 0.99, params=model)
        return iterate

    return setup


SETUPS = {
    "torch's fused Adam": iteration(torch.optim.Adam, fused=True),
    "OptimisticAdam": iteration(),
    "ExtraAdam": iteration(tm.ExtraAdam),
    "OptimisticGDA(normalize=True)": iteration(tm.OptimisticGDA, normalize=True),
    "fused=True": iteration(fused=True),
    "capturable=True": iteration(capturable=True),
    "a GradScaler": iteration(part="scaler"),
    "a Box": iteration(prox=tm.prox.Box(-1, 1)),
    "check_finite=True": iteration(check_finite=True),
    "an IterateAverage of the module": iteration(part="average"),
    "Lookahead, when it moves": iteration(part="lookahead"),
}
