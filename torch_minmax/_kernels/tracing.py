"""Turns a method's own rule into a compiled kernel, for one tensor of any length."""

import copy
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx

from .._tensors import working_dtype
from .._types import Prox, Scalar
from .blocks import Operands, ParameterBlock, Scratch
from .directions import GradientDirection
from .geometry import Rule, geometry_of
from .vector import TracedVector, Vector

_MOST_SETTINGS = 32


@dataclass(frozen=True)
class Kernel:
    settings: tuple[str, ...]  # the names of the options that the rule reads
    # Computes, from those options, the scalars that multiply the tensors. Left inside the loop,
    # this arithmetic would cost as much as the memory traffic.
    coefficients: Callable[..., list[Tensor]]
    run: Callable[[list[Tensor]], Any]  # takes the coefficients, point, gradient and buffers


class _TracedBlock(ParameterBlock):
    def __init__(self, operands: Operands, read: Callable[[str], Tensor]) -> None:
        self._read = read
        super().__init__(operands, _TracedScratch({}), dense=False)
        self.load(operands)

    @staticmethod
    def _vector_for(points: list[Tensor]) -> type[Vector]:
        return TracedVector

    def number(self, name: str) -> Scalar:
        return self._read(name)

    def bias_corrections(self) -> list[list[Tensor]]:
        return [[self._read(f"correction {index}")] for index in range(2)]


class _TracedScratch(Scratch):
    """Scratch space that is never stored, because the compiler keeps it in registers."""

    def like(self, slot: str, tensors: list[Tensor], padding: int = 1) -> Vector:
        return TracedVector(torch.zeros_like(t, dtype=working_dtype(t.dtype)) for t in tensors)


def build(
    rule: Rule,
    direction: GradientDirection,
    prox: Prox | None,
    part: Operands,
    saved: Scalar | None,
) -> Kernel:
    """Trace and compile a rule. If `saved` is None, that flag becomes an input of the kernel."""
    from torch._subclasses.fake_tensor import FakeTensorMode
    from torch.fx.experimental.proxy_tensor import make_fx
    from torch.fx.experimental.symbolic_shapes import DimDynamic, ShapeEnv, StatelessSymbolicContext

    names: list[str] = []

    def stage(settings: Tensor, *tensors: Tensor) -> tuple[()]:
        def read(name: str) -> Tensor:
            if name not in names:
                names.append(name)
            return settings[names.index(name)]

        flag = read("saved") if saved is None else saved
        scale = None if part.half_scale is None else read("half_scale")
        # The compiler drops a plain copy, and may then read its source after overwriting that.
        # It cannot drop a product with a number that it does not know.
        copies = [tensor * read("one") for tensor in tensors]
        operands = Operands(part.group, part.names, [[c] for c in copies], [], [], [flag], scale)
        block = _TracedBlock(operands, read)
        inputs = [read(f"prox {index}") for index in range(len(numbers_of(prox)))]
        geometry = geometry_of(prox)(_with_numbers(prox, inputs), [], no_whole_tensors)
        rule(block, direction(block), geometry)
        block.store()
        for tensor, changed in zip(tensors, copies, strict=True):
            if changed._version:
                tensor.copy_(changed)
        return ()

    point, mode = part.columns[0][0], FakeTensorMode(shape_env=ShapeEnv())

    def fake(size: int, dtype: torch.dtype, kind: Any = DimDynamic.STATIC) -> Tensor:
        real = torch.empty(size, dtype=dtype, device=point.device)
        return mode.from_tensor(real, symbolic_context=StatelessSymbolicContext([kind]))

    tensors = [fake(1 << 20, column[0].dtype, DimDynamic.DUCK) for column in part.columns]
    with torch.no_grad(), torch.autocast(point.device.type, enabled=False):
        graph = make_fx(stage, tracing_mode="symbolic")(
            fake(_MOST_SETTINGS, torch.float64), *tensors
        )
        coefficients, count = _hoist_scalars(graph)
        inputs = [fake(count, working_dtype(point.dtype)), *tensors]
        graph = make_fx(graph, tracing_mode="symbolic")(*inputs)
        return Kernel(tuple(names), coefficients, _compiled(graph, inputs))


def _compiled(graph: fx.GraphModule, inputs: list[Tensor]) -> Callable[[list[Tensor]], Any]:
    """Compile the graph, and return the generated function without torch's slow wrappers."""
    from torch._dynamo.utils import get_metrics_context
    from torch._functorch import config
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner

    bare = []

    def inner(module: fx.GraphModule, examples: Any, **settings: Any) -> Any:
        result = compile_fx_inner(module, examples, **settings)
        # With no outputs and the same inputs, it does all the writing in place.
        if len(examples) == len(inputs) and not list(module.graph.nodes)[-1].args[0]:
            bare.append(getattr(result, "current_callable", None))
        return result

    options = {"cpp.dynamic_threads": True, "size_asserts": False}
    # Outside a metrics context, torch 2.6 fails to take a kernel from its cache on disk.
    with config.patch(enable_autograd_cache=False), get_metrics_context():
        wrapped: Any = compile_fx(graph, inputs, inner_compile=inner, config_patches=options)
    return bare[0] if len(bare) == 1 and bare[0] else lambda tensors: wrapped(*tensors)


def _hoist_scalars(module: fx.GraphModule) -> tuple[Callable[..., list[Tensor]], int]:
    """Move the scalar arithmetic out of the graph, into a function of its own.

    Return that function and the number of its results, which become the graph's first input.
    """
    graph, outer = module.graph, fx.Graph()
    source = next(iter(graph.nodes))
    scalars = [node for node in graph.nodes if getattr(node.meta.get("val"), "ndim", 1) == 0]
    moved = {source: outer.placeholder("settings")}
    for node in scalars:
        if node.args and node.args[0] is source:  # settings[i], which becomes an item of a list
            moved[node] = outer.call_function(operator.getitem, (moved[source], node.args[2]))
        else:
            moved[node] = outer.node_copy(node, moved.__getitem__)
    used = [node for node in scalars if any(user not in moved for user in node.users)]
    outer.output([moved[node] for node in used])
    for index, node in enumerate(used):
        with graph.inserting_before(node):
            new = graph.call_function(torch.ops.aten.select.int, (source, 0, index))
            if node.meta["val"].dtype == torch.bool:
                new = graph.call_function(torch.ops.aten.ne.Scalar, (new, 0))
        node.replace_all_uses_with(new, lambda user: user not in moved)
    for node in reversed(scalars):
        graph.erase_node(node)
    module.recompile()
    return fx.GraphModule(module, outer).forward, len(used)


def no_whole_tensors(*_: Any) -> None:
    raise AssertionError("only an elementwise prox is traced")


def numbers_of(prox: Any) -> list[float]:
    """Return the bounds and weights of an elementwise prox, which are inputs of the kernel."""
    if prox is None:
        return []
    return [getattr(prox, name) for name in prox._numbers] + numbers_of(
        getattr(prox, "within", None)
    )


def _with_numbers(prox: Any, numbers: list[Tensor]) -> Any:
    if prox is None:
        return None
    result = copy.copy(prox)
    vars(result).update(zip(prox._numbers, numbers, strict=False))
    if within := getattr(prox, "within", None):
        vars(result)["within"] = _with_numbers(within, numbers[len(prox._numbers) :])
    return result
