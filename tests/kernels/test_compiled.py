"""fused=True, a compiled step, and capturable=True.

Compiling takes seconds a kernel, so most cases run the traced graph without it. Set
TORCH_MINMAX_COMPILE_ALL=1 to compile them all.
"""

import os
import warnings

import pytest
import torch
from torch._dynamo.testing import CompileCounter
from torch._dynamo.utils import counters
from torch._inductor import compile_fx
from torch.fx.experimental.proxy_tensor import make_fx

import torch_minmax as tm
from cases import (
    BETAS,
    BOX,
    PLAIN,
    WITH_REFERENCE,
    Case,
    Game,
    assert_identical,
    assert_near,
    gradients_of,
    over,
    shrink,
    through_file,
)
from torch_minmax import prox
from torch_minmax._kernels import compiled

pytestmark = [pytest.mark.xdist_group("compiled"), pytest.mark.filterwarnings("error:fused=True")]
FUSABLE = [c for c in WITH_REFERENCE if c.method not in (tm.ClairvoyantEG, tm.OptimisticMWU)]
COVERED = [
    c for c in FUSABLE if c.options.get("prox") in (None, BOX) and "normalize" not in c.options
]
COVERED.append(Case(tm.OptimisticAdam, {"betas": BETAS, "prox": BOX}))
ONE_STAGE = [c for c in WITH_REFERENCE if c.stages == 1]
TRACED_KERNELS = {}


@pytest.fixture
def launches(monkeypatch):
    """Lets small tensors take the pass, and counts its calls."""
    calls, launch = [], compiled.launch
    monkeypatch.setattr(compiled, "SMALLEST", 2)
    monkeypatch.setattr(compiled, "SMALLEST_ON_A_GPU", 2)

    def counted(kernel, prox, part):
        calls.extend([1] * (part.columns[0][0].numel() != compiled._PROBE))
        launch(kernel, prox, part)

    monkeypatch.setattr(compiled, "launch", counted)
    return calls


@pytest.fixture
def traced(launches, monkeypatch, request):
    on_gpu = "cuda" in request.node.name
    if not (on_gpu or os.environ.get("TORCH_MINMAX_COMPILE_ALL")):
        monkeypatch.setattr(compile_fx, "compile_fx", lambda graph, *_, **__: graph)
        monkeypatch.setattr(compiled, "_kernels", TRACED_KERNELS)
    return launches


def follow_the_reference(case, dtype, device, tolerance):
    """With a transposed tensor, a missing gradient, a loss scale and a resume at every stage."""
    game = Game(case, dtype, device, fused=True)
    game.x.data = game.x.data.T.contiguous().T
    reference = case.reference(game.x.double(), game.y.double())
    scaler = torch.amp.GradScaler(device, 4.0)
    scaler.scale(game.x)
    for count in range(3 * case.stages if dtype.itemsize == 2 else 8):
        gradients = gradients_of(*reference.points())
        for param, gradient in zip((game.x, game.y), gradients, strict=True):
            param.grad = torch.empty_like(param).copy_(torch.tensor(4 * gradient))
        if count == 5:
            game.y.grad = gradients[1] = None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*only some stages")
            if dtype == torch.bfloat16:  # which a scaler does not take
                game.opt.grad_scale, game.opt.found_inf = torch.tensor(4.0), False
                game.opt.step()
            else:
                scaler.step(game.opt)
                scaler.update()
        reference.step(gradients)
        state = through_file(game.opt.state_dict())
        game.opt = case.build([game.x], [game.y], fused=True)
        game.opt.load_state_dict(state)
        assert_near(game.points(), reference.points(), tolerance)


@over(COVERED)
@pytest.mark.parametrize(
    "dtype, tolerance", [(torch.float64, 1e-10), (torch.float32, 1e-5), (torch.bfloat16, 0.03)]
)
def test_the_traced_rule_follows_the_reference(case, dtype, tolerance, device, traced):
    follow_the_reference(case, dtype, device, tolerance)
    assert traced


@over([PLAIN[1], PLAIN[3]])
def test_the_compiled_pass_follows_the_reference(case, device, launches):
    follow_the_reference(case, torch.float32, device, 1e-5)
    assert launches


def test_a_second_run_takes_its_kernel_from_the_cache_on_disk(launches, monkeypatch):
    for _ in range(2):
        monkeypatch.setattr(compiled, "_kernels", {})
        hits = counters["inductor"]["fxgraph_cache_hit"]
        points = Game(PLAIN[3], torch.float32, fused=True).run(3).points()
    assert launches and counters["inductor"]["fxgraph_cache_hit"] > hits
    assert_near(points, Game(PLAIN[3], torch.float32).run(3).points(), 1e-5)


def test_float16_gradients_are_unscaled_inside_the_pass(device, traced):
    x = torch.ones(4, dtype=torch.float16, device=device, requires_grad=True)
    scaler = torch.amp.GradScaler(device)
    scaler.scale(2e-8 * x.float().sum()).backward()
    scaler.step(tm.OptimisticGDA([x], 1e7, fused=True))
    assert_near([x, len(traced)], [[0.8] * 4, 1], 1e-3)


@pytest.mark.parametrize(
    "operator", [prox.NonNegative(), prox.L1(0.5), prox.SquaredL2(2, prox.L1(0.3))]
)
@pytest.mark.parametrize("method", [tm.ExtraGradient, tm.OptimisticGDA])
def test_elementwise_proxes_and_edits(method, operator, device, traced):
    case = Case(method, {"prox": operator})
    games = [Game(case, device=device, fused=fused).run(4) for fused in (True, False)]
    for game in games:
        game.x.data.add_(1)
    assert_near(*(game.run(4).points() for game in games))
    assert traced


def test_nothing_recompiles(device, monkeypatch):
    """For new shapes, layouts, settings and optimizers, through fused=True or torch.compile."""
    monkeypatch.setattr(compiled, "SMALLEST_ON_A_GPU", compiled.SMALLEST)

    def run(shapes, compile_step=False, **settings):
        results = []
        for fused in True, False:
            torch.manual_seed(0)
            params = [torch.randn(shape, device=device) for shape in shapes]
            params = [
                p.to(memory_format=torch.channels_last) if p.dim() == 4 else p for p in params
            ]
            optimizer = tm.OptimisticAdam(params, fused=fused and not compile_step, **settings)
            scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=8)
            step, frames = optimizer.step, []
            if fused and compile_step:
                step = torch.compile(step, backend=(counter := CompileCounter()))
            for _ in range(6):
                for param in params:
                    param.grad = torch.randn_like(param)
                step()
                scheduler.step()
                frames.append(counter.frame_count if fused and compile_step else 0)
            assert frames[1] == frames[-1]
            results.append(params)
        assert_near(*results, 1e-5)

    run([(20_000,)])
    kernels = dict(compiled._kernels)
    run([(33, 1001), (16, 32, 7, 7), (3,)], maximize=True, weight_decay=0.1, optimism=0.3)
    with torch.profiler.profile() as profile:
        run([(30_000,)], compile_step=True, eps=0.1)
    # The stock kernel ran for the plain optimizer only.
    assert sum(event.name == "aten::_fused_adamw_" for event in profile.events()) == 6
    assert compiled._kernels == kernels


def test_without_a_compiler_it_warns_once_and_takes_the_usual_path(launches, monkeypatch):
    attempts = []
    monkeypatch.setattr(compiled, "_kernels", {})
    monkeypatch.setattr(compile_fx, "compile_fx", lambda *_, **__: attempts.append(1) or 1 / 0)
    with pytest.warns(RuntimeWarning, match="could not be compiled") as caught:
        points = Game(PLAIN[1], fused=True).run(6).points()
    assert_identical([points, len(caught), attempts], [Game(PLAIN[1]).run(6).points(), 1, [1]])


def test_a_prox_that_the_pass_does_not_cover_warns_once():
    with pytest.warns(RuntimeWarning, match="not elementwise") as caught:
        points = Game(PLAIN[3], prox=shrink, fused=True).run(3).points()
    assert_identical([points, len(caught)], [Game(PLAIN[3], prox=shrink).run(3).points(), 1])


@over(PLAIN[:4])
@pytest.mark.parametrize("fused", [False, True])
def test_checkpoints_move_between_the_paths(case, fused, traced):
    source, target = Game(case, fused=not fused).run(3), Game(case, fused=fused)
    target.x.data, target.y.data = source.points()
    target.opt.load_state_dict(through_file(source.opt.state_dict()))
    traced.clear()
    assert_near(target.run(4).points(), Game(case).run(7).points())
    assert bool(traced) == fused


def replay_under_a_schedule(case, device, record, warm_up, **options):
    game, eager = Game(case, device=device, capturable=True, **options), Game(case, device=device)
    game.run(warm_up), eager.run(warm_up)
    game.x.grad, game.y.grad = torch.zeros_like(game.x), torch.zeros_like(game.y)
    entries = game.opt.state.values()
    tensors = [game.x.data, game.y.data, *(tensor for e in entries for tensor in e.values())]
    before = [tensor.clone() for tensor in tensors]
    replay = record(game.opt.step)
    for tensor, value in zip(tensors, before, strict=True):  # tracing has taken a step
        tensor.copy_(value)
    for count in range(20):
        for group, twin in zip(game.opt.param_groups, eager.opt.param_groups, strict=True):
            twin["lr"] = group["lr"].fill_(0.1 / (1 + count)).item()
        eager.closure()
        game.x.grad.copy_(eager.x.grad), game.y.grad.copy_(eager.y.grad)
        eager.opt.step()
        with torch.no_grad():
            replay()
    assert_near(game.points(), eager.points())


@over(ONE_STAGE)
@pytest.mark.parametrize("warm_up", [0, 2])
def test_a_capturable_step_replays_from_its_trace(case, warm_up):
    replay_under_a_schedule(case, "cpu", lambda step: make_fx(lambda: step())(), warm_up)


def test_a_trace_of_a_fused_step_holds_the_update(traced):
    replay_under_a_schedule(PLAIN[3], "cpu", lambda step: make_fx(lambda: step())(), 2, fused=True)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@over(PLAIN[2:4])
@pytest.mark.parametrize("fused", [False, True])
def test_a_real_cuda_graph(case, fused, launches):
    def record(step):
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            step()
        return graph.replay

    replay_under_a_schedule(case, "cuda", record, 2, fused=fused)
    assert bool(launches) == fused


@over(ONE_STAGE)
@pytest.mark.parametrize("capturable", [False, True])
def test_checkpoints_move_to_and_from_a_capturable_optimizer(case, capturable):
    source, target = Game(case, capturable=not capturable).run(2), Game(case, capturable=capturable)
    target.x.data, target.y.data = source.points()
    target.opt.load_state_dict(through_file(source.opt.state_dict()))
    assert_near(target.run(3).points(), Game(case).run(5).points())
    assert torch.is_tensor(target.opt.state[target.x]["saved"]) == capturable


@over(PLAIN[:2])
def test_a_method_of_several_stages_is_not_capturable(case):
    with pytest.raises(ValueError, match="capturable=True cannot work"):
        Game(case, capturable=True)


@over(PLAIN[:4])
@pytest.mark.parametrize("victim", [1, -1])
def test_a_kernel_that_is_wrong_never_touches_the_parameters(case, victim, launches, monkeypatch):
    def spoilt(graph, *_, **__):
        return lambda *tensors: (graph(*tensors), tensors[victim].mul_(1.01))

    monkeypatch.setattr(compiled, "_kernels", {})
    monkeypatch.setattr(compile_fx, "compile_fx", spoilt)
    with pytest.warns(RuntimeWarning, match="does not compute the method's rule"):
        points = Game(case, fused=True).run(4).points()
    assert_identical(points, Game(case).run(4).points())


def test_tensors_that_are_not_aligned_take_the_usual_path(traced):
    games = [Game(PLAIN[3], torch.float32, fused=fused).run(2) for fused in (True, False)]
    traced.clear()
    for game in games:
        game.x.data = torch.cat([torch.zeros(1), game.x.data.flatten()])[1:].view(4, 3)
        game.closure()
        game.y.grad = torch.cat([torch.zeros(1), game.y.grad.flatten()])[1:].view(4, 3)
        game.opt.step()
    assert not traced
    assert_near(*(game.run(2).points() for game in games), 1e-6)
    assert len(traced) == 2


def test_a_kernel_is_not_compiled_during_a_capture(launches, monkeypatch):
    game = Game(PLAIN[3], fused=True, capturable=True)
    game.x.grad, game.y.grad = game.points()
    monkeypatch.setattr(compiled, "_kernels", {})
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="take one step before the capture"):
        game.opt.step()
    assert_identical(game.points(), Game(PLAIN[3]).points())
