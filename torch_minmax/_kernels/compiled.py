"""Runs a stage as one pass over memory, by tracing, compiling and checking the method's rule.

The rule is traced on one tensor of any length, with every option as an input, so one kernel serves
all shapes, schedules and optimizers of a process. The kernel is called without the guards of
`torch.compile`, which would cost as much as a small tensor's update.
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._tensors import to_device, working_dtype
from .._types import Prox, Scalar
from .blocks import Operands, ParameterBlock, Scratch, bias_corrections, setting
from .directions import GradientDirection
from .geometry import Rule, geometry_of
from .layout import piece
from .tracing import Kernel, build, no_whole_tensors, numbers_of

# The number of entries from which a tensor is worth a kernel call of its own.
SMALLEST = 1 << 14
# On a GPU a call takes about 20 µs of host time. In that time the device moves 16 MB, which is the
# traffic that the pass saves on a tensor of this size.
SMALLEST_ON_A_GPU = 1 << 20
# The most entries in one call, so that 32-bit indices are enough.
LONGEST = 1 << 30
# The length of a kernel's test case: longer than one tile, and no multiple of the SIMD width.
_PROBE = 1037


class NotCompiled(Exception):
    """No correct kernel could be built. `wrong_result` is True if one was, but failed its check."""

    def __init__(self, message: str, wrong_result: bool = False) -> None:
        super().__init__(message)
        self.wrong_result = wrong_result


_kernels: dict[object, Kernel] = {}


def is_large(point: Tensor) -> bool:
    return point.numel() >= (SMALLEST if point.is_cpu else SMALLEST_ON_A_GPU)


def is_aligned(tensor: Tensor) -> bool:
    """Return True if the tensor starts at a multiple of 16 bytes, as Triton's kernels assume."""
    if tensor.untyped_storage().device.type == "meta":
        return int(tensor.storage_offset()) * tensor.itemsize % 16 == 0
    return tensor.data_ptr() % 16 == 0


def is_being_traced() -> bool:
    """Return True under a dispatch mode such as `make_fx`, which would not see a kernel's work."""
    from torch.utils import _python_dispatch

    return bool(getattr(_python_dispatch, "is_in_torch_dispatch_mode", lambda: True)())


def kernel_for(
    rule: Rule,
    direction: GradientDirection,
    prox: Prox | None,
    part: Operands,
    saved_is_input: bool,
) -> Kernel:
    """Return the kernel for this rule and these dtypes. A new one is compiled and checked first.

    With `saved_is_input`, the "saved" flag is an input of the kernel and not a constant in it.
    """
    examples = [column[0] for column in part.columns]
    device = examples[0].device
    scaled = part.half_scale is not None and examples[1].dtype == torch.float16
    saved = None if saved_is_input else part.saved[0]
    flags = bool(part.group.get("decoupled_weight_decay")), scaled, saved
    dtypes = tuple(example.dtype for example in examples)
    key = rule, type(direction), _kind_of(prox), part.names, flags, dtypes, device
    if key in _kernels:
        return _kernels[key]
    if device.type not in ("cpu", "cuda"):
        raise NotCompiled(f"there is no kernel for the device {device.type}")
    if torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "fused=True compiles at its first step, which cannot be captured in a CUDA graph; "
            "take one step before the capture"
        )
    part = part if scaled else replace(part, half_scale=None)
    try:
        kernel = build(rule, direction, prox, part, saved)
        agrees = all(_agrees(kernel, rule, direction, prox, p) for p in _probes(part, saved))
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        raise NotCompiled(f"it could not be compiled ({cause})") from error
    if not agrees:
        message = "the kernel that torch compiled does not compute the method's rule"
        raise NotCompiled(message, wrong_result=True)
    return _kernels.setdefault(key, kernel)


def launch(kernel: Kernel, prox: Prox | None, part: Operands) -> None:
    point = part.columns[0][0]
    given: dict[str, Any] = {"one": 1.0, "saved": part.saved[0]}
    if part.half_scale is not None:
        given["half_scale"] = to_device(part.half_scale, point.device).reshape(())
    given.update((f"prox {index}", number) for index, number in enumerate(numbers_of(prox)))
    if "correction 0" in kernel.settings:  # These have an entry for each tensor.
        given["correction 0"], given["correction 1"] = bias_corrections(part.group, part.steps)
    values = (
        given[n] if n in given else setting(part.group, n, point.device) for n in kernel.settings
    )
    # Arithmetic on plain numbers stays on the host, where it costs no launch.
    columns = kernel.coefficients(list(map(_in_double, values)))
    columns = [_on_device(column, point.device) for column in columns]
    table = torch.stack([column.expand(len(part.owners)) for column in columns], 1)
    # Triton wants each row to start at a multiple of 16 bytes.
    table = torch.nn.functional.pad(table.to(working_dtype(point.dtype)), (0, -len(columns) % 4))
    # All Python work is done before the first kernel, which evicts the interpreter from the caches.
    calls = [
        [coefficients, *(piece(tensor, *span) for tensor in tensors)]
        for coefficients, *tensors in zip(table[:, : len(columns)], *part.columns, strict=True)
        for span in _spans(tensors[0].numel())
    ]
    for arguments in calls:
        kernel.run(list(arguments))  # The kernel empties the list that it is given.


def _spans(size: int) -> list[tuple[int, int]]:
    """Cut a length into nearly equal pieces (start, length), which start at aligned addresses."""
    length = (size // (size // LONGEST + 1) // 16 + 1) * 16
    return [(start, min(length, size - start)) for start in range(0, size, length)]


def _in_double(value: Scalar) -> Tensor:
    if isinstance(value, Tensor):
        return value.double()
    return torch.full((), value, dtype=torch.float64, device="cpu")


def _on_device(value: Tensor, device: torch.device) -> Tensor:
    """Put a scalar on the device without a copy from the host, which a CUDA graph forbids."""
    if value.device == device:
        return value
    return torch.full((), value.item(), dtype=torch.float64, device=device)


def _kind_of(prox: Any) -> Hashable:
    return prox and (type(prox)._apply_in_place, _kind_of(getattr(prox, "within", None)))


def _probes(part: Operands, saved: Scalar | None) -> Iterator[Operands]:
    """Yield small test cases like `part`, with options under which every term of a rule matters."""
    random, device = torch.Generator().manual_seed(0), part.columns[0][0].device
    numbers = {"lr": 0.7, "optimism": 0.8, "update_scale": 1.3, "weight_decay": 0.3, "eps": 0.1}
    numbers |= {"momentum": 0.6}
    group = {**part.group, **numbers, "betas": (0.4, 0.7), "maximize": True, "capturable": False}
    for flag in (False, True) if saved is None else (saved,):
        draws = torch.randn(
            len(part.columns), _PROBE, generator=random, dtype=torch.float32, device="cpu"
        )
        columns = [
            [(draw.abs() if name.endswith("_sq") else draw).to(device, like[0].dtype, copy=True)]
            for name, draw, like in zip(("", "", *part.names), draws, part.columns, strict=True)
        ]
        three = torch.full((), 3.0, dtype=torch.float32, device=device)
        steps, scale = [three] if part.steps else [], None if part.half_scale is None else three
        yield Operands(group, part.names, columns, columns[0], steps, [flag], scale)


def _agrees(
    kernel: Kernel, rule: Rule, direction: GradientDirection, prox: Prox | None, probe: Operands
) -> bool:
    """Return True if the kernel and the uncompiled rule agree on copies of `probe`."""
    twin = replace(probe, columns=[[column[0].clone()] for column in probe.columns])
    launch(kernel, prox, probe)
    block = ParameterBlock(twin, Scratch({}), dense=True)
    block.load(twin)
    rule(block, direction(block), geometry_of(prox)(prox, [], no_whole_tensors))
    block.store()
    for (found,), (expected,) in zip(probe.columns, twin.columns, strict=True):
        slack = max(1e-4, 4 * torch.finfo(found.dtype).eps)
        if not torch.allclose(found, expected, rtol=slack, atol=slack):
            return False
    return True
