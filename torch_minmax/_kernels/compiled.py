"""A stage as one pass over memory: the method's own rule, traced and handed to torch's compiler.

The rule is traced on one tensor of any length, with every setting as an input. So a kernel serves
all shapes, schedules and optimizers of a process. It is called without `torch.compile`'s guards,
which would cost as much as a small tensor's update.
"""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from .._tensors import working_dtype
from .._types import Scalar
from ..prox._base import Operator, is_elementwise
from .blocks import Operands, ParameterBlock, Scratch, bias_corrections, in_memory_order, setting
from .directions import Plain
from .geometry import Rule, geometry_of
from .vector import Vector

SMALLEST = 1 << 14  # entries; smaller tensors are faster together, in multi-tensor kernels
LONGEST = 1 << 30  # entries a call, so that 32-bit indices are enough
_INPUTS = 24  # room for the settings, a multiple of 16 bytes


class NotCovered(Exception):
    """The pass cannot be used; the message says why. Nothing has been changed."""


class NotCompiled(NotCovered):
    """Above all, there is no C++ compiler or no Triton. Trying again would be as slow."""


@dataclass(frozen=True)
class _Kernel:
    run: Callable[..., Any]
    settings: tuple[str, ...]  # the names of those that the rule asked for, in order


_kernels: dict[Hashable, _Kernel] = {}


def plan(
    rule: Rule, direction: Plain, prox: Any, operands: Operands, saved_is_input: bool
) -> tuple[Callable[[], None], list[int]]:
    """A function that updates the large tensors, and the rows that it leaves out.

    It compiles what is missing. `saved_is_input` says that the rule takes `saved` as a tensor.
    """
    if not is_elementwise(prox):
        raise NotCovered("a prox that is not elementwise needs a pass of its own")
    points = operands.columns[0]
    large = [row for row, point in enumerate(points) if point.numel() >= SMALLEST]
    if not large or is_in_torch_dispatch_mode():  # a tracer would not see the kernel
        return lambda: None, list(range(len(points)))
    chosen, dense = in_memory_order(operands.select(large))
    buckets: dict[Hashable, list[int]] = {}
    for row, (point, gradient) in enumerate(zip(*chosen.columns[:2], strict=True)):
        if dense[row]:
            key = point.device, point.dtype, gradient.dtype, id(chosen.saved[row])
            buckets.setdefault(key, []).append(row)
    parts = [chosen.select(rows) for rows in buckets.values()]
    kernels = [_kernel(rule, direction, prox, part, saved_is_input) for part in parts]

    def run() -> None:
        for kernel, part in zip(kernels, parts, strict=True):
            _launch(kernel, direction, prox, part)

    taken = {row for row, flag in zip(large, dense, strict=True) if flag}
    return run, [row for row in range(len(points)) if row not in taken]


def _launch(kernel: _Kernel, direction: Plain, prox: Any, part: Operands) -> None:
    device = part.columns[0][0].device
    given = {"saved": part.saved[0], "half_scale": part.half_scale}
    given.update((f"prox {index}", number) for index, number in enumerate(_numbers_of(prox)))
    values = [given[n] if n in given else setting(part.group, n, device) for n in kernel.settings]
    numbers = _as_vector(values + [0.0] * (_INPUTS - len(values)), device)
    rows = [numbers[:2]] * len(part.owners)
    if direction.counts_steps:
        rows = list(torch.stack(bias_corrections(part.group, part.steps), 1))
    for corrections, *tensors in zip(rows, *part.columns, strict=True):
        flat = [tensor.view(-1) for tensor in tensors]
        pieces: Any = [flat]
        if len(flat[0]) > LONGEST:
            pieces = zip(*(t.tensor_split(len(t) // LONGEST + 1) for t in flat), strict=True)
        for piece in pieces:
            kernel.run(numbers, corrections, *piece)


def _as_vector(values: list[Any], device: torch.device) -> Tensor:
    if device.type == "cpu" and not any(isinstance(value, Tensor) for value in values):
        return torch.tensor(values, dtype=torch.float64, device=device)
    vector = torch.zeros(len(values), dtype=torch.float64, device=device)
    for slot, value in zip(
        vector, values, strict=True
    ):  # a CUDA graph allows no copy from the host
        if isinstance(value, Tensor):
            slot.copy_(value.reshape(()), non_blocking=True)
        elif value:
            slot.fill_(value)
    return vector


def _kernel(
    rule: Rule, direction: Plain, prox: Any, part: Operands, saved_is_input: bool
) -> _Kernel:
    examples = [column[0] for column in part.columns]
    device = examples[0].device
    if device.type not in ("cpu", "cuda"):
        raise NotCovered(f"there is no kernel for the device {device.type}")
    scaled = part.half_scale is not None and examples[1].dtype == torch.float16
    saved = None if saved_is_input else part.saved[0]
    flags = bool(part.group.get("decoupled_weight_decay")), scaled, saved
    dtypes = tuple(example.dtype for example in examples)
    key = rule, type(direction), _kind_of(prox), part.names, flags, dtypes, device
    if key not in _kernels:
        try:
            part = part if scaled else replace(part, half_scale=None)
            _kernels[key] = _compile(rule, direction, prox, part, saved)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".splitlines()[0][:200]
            raise NotCompiled(f"it could not be compiled ({cause})") from error
    return _kernels[key]


class _TracedBlock(ParameterBlock):
    def __init__(
        self, operands: Operands, read: Callable[[str], Tensor], corrections: Tensor
    ) -> None:
        self._read, self._corrections = read, corrections
        super().__init__(operands, _TracedScratch(), contiguous=False)

    def number(self, name: str) -> Scalar:
        return self._read(name)

    def bias_corrections(self) -> list[list[Tensor]]:
        return [[self._corrections[0]], [self._corrections[1]]]


class _TracedScratch(Scratch):
    """What is written here is never stored: the compiler keeps it in registers."""

    def like(self, slot: str, tensors: list[Tensor]) -> Vector:
        return Vector(torch.zeros_like(t, dtype=working_dtype(t.dtype)) for t in tensors)


def _compile(
    rule: Rule, direction: Plain, prox: Any, part: Operands, saved: Scalar | None
) -> _Kernel:
    from torch._inductor.compile_fx import compile_fx
    from torch._subclasses.fake_tensor import FakeTensorMode
    from torch.fx.experimental.proxy_tensor import make_fx
    from torch.fx.experimental.symbolic_shapes import DimDynamic, ShapeEnv, StatelessSymbolicContext

    names: list[str] = []

    def stage(numbers: Tensor, corrections: Tensor, *tensors: Tensor) -> tuple[()]:
        def read(name: str) -> Tensor:
            if name not in names:
                names.append(name)
            return numbers[names.index(name)]

        flag = read("saved") if saved is None else saved
        scale = None if part.half_scale is None else read("half_scale")
        operands = Operands(part.group, part.names, [[t] for t in tensors], [], [], [flag], scale)
        block = _TracedBlock(operands, read, corrections)
        inputs = [read(f"prox {index}") for index in range(len(_numbers_of(prox)))]
        geometry = geometry_of(prox)(_with_numbers(prox, inputs), block, _no_whole_tensors)
        rule(block, direction(block), geometry)
        block.finish()
        return ()

    device, mode = part.columns[0][0].device, FakeTensorMode(shape_env=ShapeEnv())

    def fake(size: int, dtype: torch.dtype, kind: Any) -> Tensor:
        real = torch.empty(size, dtype=dtype, device=device)
        return mode.from_tensor(real, symbolic_context=StatelessSymbolicContext([kind]))

    inputs = [fake(size, torch.float64, DimDynamic.STATIC) for size in (_INPUTS, 2)]
    inputs += [fake(1 << 20, column[0].dtype, DimDynamic.DUCK) for column in part.columns]
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        graph = make_fx(stage, tracing_mode="symbolic")(*inputs)
        options = {"cpp.dynamic_threads": True, "size_asserts": False}
        return _Kernel(compile_fx(graph, inputs, config_patches=options), tuple(names))


def _no_whole_tensors(*_: Any) -> None:
    raise AssertionError("only an elementwise prox is traced")


# An elementwise prox's bounds and weights are inputs too.


def _numbers_of(prox: Operator | None) -> list[float]:
    if prox is None:
        return []
    return [getattr(prox, name) for name in prox._numbers] + _numbers_of(
        getattr(prox, "within", None)
    )


def _with_numbers(prox: Operator | None, numbers: list[Tensor]) -> Operator | None:
    if prox is None:
        return None
    result = copy.copy(prox)
    vars(result).update(zip(prox._numbers, numbers, strict=False))
    if within := getattr(prox, "within", None):
        vars(result)["within"] = _with_numbers(within, numbers[len(prox._numbers) :])
    return result


def _kind_of(prox: Operator | None) -> Hashable:
    return prox and (type(prox)._apply_in_place, _kind_of(getattr(prox, "within", None)))
