"""The Triton kernels that a GPU would run, on CPU tensors under Triton's interpreter."""

import json
import os
import subprocess
import sys
import warnings
from unittest import mock

import pytest
import torch

import torch_minmax as tm

SETUPS = {
    "OptimisticGDA": (tm.OptimisticGDA, {}),
    "OptimisticAdam": (tm.OptimisticAdam, {}),
    "ExtraGradient": (tm.ExtraGradient, {"momentum": 0.5}),
    "ExtraAdam": (tm.ExtraAdam, {"amsgrad": True}),
    "with a box": (tm.OptimisticGDA, {"prox": tm.prox.Box(-1, 1)}),
}


def path_of(method, **options):
    start, *gradients = torch.randn(5, 20_000, generator=torch.Generator().manual_seed(1))
    point = start.clone()
    optimizer = method([point], lr=0.1, **options)
    for point.grad in gradients:
        optimizer.step()
    return point


def compare():
    import triton
    from torch._inductor import config
    from torch._inductor.runtime import triton_helpers
    from triton.backends.compiler import GPUTarget
    from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

    driver = mock.Mock()
    driver.get_current_target.return_value = GPUTarget("cuda", 80, 32)
    triton.runtime.driver.set_active(driver)
    triton_helpers.set_driver_to_cpu = mock.Mock()
    if torch.__version__ < "2.7":  # whose interpreter lacks two things that the kernels use
        triton_helpers.libdevice.sqrt = lambda x: triton.language.sqrt(x)
        InterpreterBuilder.get_int1_ty = lambda _: triton.language.int1
    config.cpu_backend = "triton"
    warnings.filterwarnings("error", "fused=True")
    real, results = GridExecutor.__call__, {}
    for name, (method, options) in SETUPS.items():
        with mock.patch.object(GridExecutor, "__call__", autospec=True, side_effect=real) as calls:
            gap = path_of(method, fused=True, **options) - path_of(method, **options)
        results[name] = [gap.abs().max().item(), calls.call_count]
    return results


def test_each_kernel_takes_the_default_paths_steps(tmp_path):
    pytest.importorskip("triton")
    settings = {
        "TRITON_INTERPRET": "1",
        "TORCHINDUCTOR_CACHE_DIR": str(tmp_path),  # where no C++ kernel lies
        "TORCHINDUCTOR_COMPILE_THREADS": "1",
    }
    run = subprocess.run(
        [sys.executable, __file__], env=os.environ | settings, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr[-2000:]
    results = json.loads(run.stdout.splitlines()[-1])
    assert results.keys() == SETUPS.keys()
    for name, (gap, launches) in results.items():
        assert gap < 1e-5 and launches >= 4, name


if __name__ == "__main__":
    print(json.dumps(compare()))
