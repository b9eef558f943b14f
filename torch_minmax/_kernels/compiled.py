"""A stage as one pass over memory: the method's own rule, traced and compiled.

The rule is traced on one tensor of any length, with every setting as an input. So a kernel serves
all shapes, schedules and optimizers of a process. It is called without `torch.compile`'s guards,
which would cost as much as a small tensor's update.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from .._tensors import working_dtype
from .._types import Scalar
from ..prox._base import Operator, is_elementwise
from .blocks import Operands, bias_corrections, in_memory_order, setting
from .directions import Plain
from .geometry import Rule
from .tracing import Kernel, build, numbers_of

SMALLEST = 1 << 14  # entries; smaller tensors are faster together, in multi-tensor kernels
LONGEST = 1 << 30  # entries a call, so that 32-bit indices are enough


class NotCovered(Exception):
    """The pass cannot be used; the message says why. Nothing has been changed."""


class NotCompiled(NotCovered):
    """Above all, there is no C++ compiler or no Triton. Trying again would be as slow."""


_kernels: dict[tuple[Any, ...], Kernel] = {}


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
            _launch(kernel, prox, part)

    taken = {row for row, flag in zip(large, dense, strict=True) if flag}
    return run, [row for row in range(len(points)) if row not in taken]


def _launch(kernel: Kernel, prox: Any, part: Operands) -> None:
    point = part.columns[0][0]
    given: dict[str, Any] = {"one": 1.0, "saved": part.saved[0], "half_scale": part.half_scale}
    given.update((f"prox {index}", number) for index, number in enumerate(numbers_of(prox)))
    if "correction 0" in kernel.settings:  # these have an entry for each tensor
        given["correction 0"], given["correction 1"] = bias_corrections(part.group, part.steps)
    values = (
        given[n] if n in given else setting(part.group, n, point.device) for n in kernel.settings
    )
    columns = kernel.coefficients([_on_device(value, point.device) for value in values])
    table = torch.stack([column.expand(len(part.owners)) for column in columns], 1)
    # Triton wants each row to start at a multiple of 16 bytes.
    table = torch.nn.functional.pad(table.to(working_dtype(point.dtype)), (0, -len(columns) % 4))
    # All Python comes before the first kernel, which would push it out of the caches.
    calls = []
    for coefficients, *tensors in zip(table[:, : len(columns)], *part.columns, strict=True):
        flat = [tensor.view(-1) for tensor in tensors]
        pieces: Any = [flat]
        if (size := flat[0].numel()) > LONGEST:
            pieces = zip(
                *(tensor.tensor_split(size // LONGEST + 1) for tensor in flat), strict=True
            )
        calls += [[coefficients, *piece] for piece in pieces]
    for arguments in calls:
        kernel.run(list(arguments))  # which empties the list


def _on_device(value: Scalar, device: torch.device) -> Tensor:
    """Without a copy from the host, which a CUDA graph would not allow."""
    if isinstance(value, Tensor):
        return value.to(device, torch.float64, non_blocking=True)
    return torch.full((), value, dtype=torch.float64, device=device)


def _kernel(
    rule: Rule, direction: Plain, prox: Any, part: Operands, saved_is_input: bool
) -> Kernel:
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
            _kernels[key] = build(rule, direction, prox, part, saved)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".splitlines()[0][:200]
            raise NotCompiled(f"it could not be compiled ({cause})") from error
    return _kernels[key]


def _kind_of(prox: Operator | None) -> Hashable:
    return prox and (type(prox)._apply_in_place, _kind_of(getattr(prox, "within", None)))
