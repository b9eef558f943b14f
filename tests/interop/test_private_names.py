"""Where the package leans on others' internals, and that it does so nowhere else."""

import ast
import gc
import inspect
import re
import weakref

import pytest
import torch
from accelerate.optimizer import AcceleratedOptimizer
from lightning.pytorch import LightningModule
from torch._functorch._aot_autograd import runtime_wrappers
from torch.distributed.checkpoint import state_dict
from torch.distributed.fsdp import _common_utils

from cases import EACH, Game, over
from docs import ROOT

SOURCES = sorted((ROOT / "torch_minmax").rglob("*.py"))


@pytest.mark.parametrize(
    "owner, text",
    [
        (torch.amp.GradScaler, "_step_supports_amp_scaling"),
        (torch.amp.GradScaler, "self._per_optimizer_states"),
        (torch.optim.Optimizer, "self._optimizer_step_pre_hooks"),
        (torch.optim.Optimizer, ".hooked = True"),
        (torch.optim.Optimizer, "self._optimizer_load_state_dict_pre_hooks"),
        (torch.optim.Optimizer, "self._optimizer_load_state_dict_post_hooks"),
        (torch.nn.Module, "_forward_pre_hooks"),
        (torch.nn.Module, "replica._is_replica = True"),
        (torch.nn.Module, "_non_persistent_buffers_set"),
        (torch.autograd.grad_mode, "torch._C._set_grad_enabled"),
        (torch.nn.parallel.DistributedDataParallel, "def _get_active_ddp_module"),
        (torch.utils._python_dispatch, "def is_in_torch_dispatch_mode"),
        (state_dict, "optim.step(closure=None)"),
        (_common_utils, '"_fsdp_flattened"'),
        (torch.utils.checkpoint.CheckpointFunction, "ctx.run_function"),
        (runtime_wrappers, "bw_donated_idxs"),
        (AcceleratedOptimizer, "self._accelerate_step_called"),
        (LightningModule, "self._trainer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_name_that_is_read_with_a_default_is_still_there(owner, text):
    """The others raise when they disappear, in the tests of their feature."""
    assert text in inspect.getsource(owner)


def test_the_fast_tests_for_autocast_and_the_compiler_are_still_there():
    assert torch._C._is_any_autocast_enabled() is False
    assert torch._C._are_functorch_transforms_active() is False
    assert torch.__version__ < "2.7" or not torch._C._dynamo.eval_frame.get_eval_frame_callback()


def test_version_counters_can_still_be_set():
    assert callable(torch._C._autograd._unsafe_set_version_counter)


def test_the_tensors_of_vmap_can_still_be_told():
    assert torch._C._functorch.is_functorch_wrapped_tensor(torch.zeros(1)) is False


def names_in(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Attribute):
            yield re.sub(r"\(.*\)", "()", ast.unparse(node))  # arguments are nodes of their own
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_private_names_of_torch_and_stack_frames_are_used_only_where_documented():
    """Outside them, a private attribute must be one that the package itself defines."""
    text = "".join(path.read_text(encoding="utf-8") for path in SOURCES)
    own = set(re.findall(r"(?:def |self\.|^    )(_\w+)", text, re.M))
    frames = r"currentframe|_getframe|inspect\.stack|import gc|\.f_(locals|globals|code|back)"
    for path in SOURCES:
        assert bool(re.search(frames, path.read_text("utf-8"))) == (path.name == "callers.py")
        allowed = path.parent.name in ("_interop", "_kernels") or path.name == "_ambient.py"
        for name in [] if allowed else names_in(path):
            private = set(re.findall(r"\.(_[a-z]\w*)", name))
            assert not private if name.startswith("torch.") else private <= own, (path.name, name)


@over(EACH)
def test_no_local_of_a_caller_is_kept_alive(case):
    class Trainer:
        def fit(self):
            large, scaler = torch.zeros(1), torch.amp.GradScaler("cpu")
            reference, game = weakref.ref(large), Game(case, torch.float32)
            scaler.scale(game.x)
            scaler.step(game.opt, lambda: scaler.scale((game.x * game.y).sum()).backward())
            del large
            gc.collect()
            return reference()

    assert Trainer().fit() is None
