"""Every optimizer against the plain reference, in every calling style and memory layout."""

import warnings

import pytest
import torch

import torch_minmax as tm
from cases import (
    ALL,
    PLAIN,
    WITH_REFERENCE,
    Game,
    assert_identical,
    assert_near,
    gradients_of,
    loss_of,
    over,
)
from torch_minmax._kernels import layout as cutting

EXTRA = [case for case in WITH_REFERENCE if hasattr(case.method, "extrapolation")]
UNCONSTRAINED = [c for c in WITH_REFERENCE if "prox" not in c.options and not c.entropic]


def by_steps(game):
    game.run(game.case.stages)


def by_closure(game):
    game.opt.step(game.closure)


def by_step_then_closure(game):
    game.run(game.case.stages > 1)
    game.opt.step(closure=game.closure)


def by_extrapolation(game):
    game.closure()
    getattr(game.opt, "extrapolation", game.opt.step)()
    game.run(game.case.stages - 1)


def by_zeroing_in_place(game):
    for _ in range(game.case.stages):
        game.opt.zero_grad(set_to_none=False)
        loss_of(game.x, game.y).backward()
        game.opt.step()


def by_idle_closures(game):
    for _ in range(game.case.stages):
        game.closure()
        game.opt.step(lambda: None)


STYLES = [
    by_steps,
    by_closure,
    by_step_then_closure,
    by_extrapolation,
    by_zeroing_in_place,
    by_idle_closures,
]


def follow(game, iterate, iterations=12):
    reference = game.case.reference(game.x, game.y)
    for _ in range(iterations):
        iterate(game)
        for _ in range(game.case.stages):
            reference.step(gradients_of(*reference.points()))
        assert game.opt.stage == 0
        assert_near(game.points(), reference.points())


@over(WITH_REFERENCE)
@pytest.mark.parametrize("style", STYLES)
def test_each_method_follows_its_numpy_reference(case, style, device):
    follow(Game(case, device=device), style)


@over(WITH_REFERENCE)
def test_blocks_smaller_than_a_tensor(case, monkeypatch):
    monkeypatch.setattr(cutting, "CPU_BLOCK_BYTES", 5 * 8)
    follow(Game(case), by_steps)


@over(WITH_REFERENCE)
@pytest.mark.parametrize("layout", ["transposed", "strided", "gradient differs"])
def test_any_memory_layout_takes_the_same_steps(case, layout, device):
    game = Game(case, device=device)
    if layout == "transposed":
        game.x.data = game.x.data.T.contiguous().T
    elif layout == "strided":
        game.x.data = game.x.data.repeat_interleave(2, dim=1)[:, ::2]

    def iterate(game):
        for _ in range(case.stages):
            game.closure()
            if layout == "gradient differs":
                game.x.grad = game.x.grad.T.contiguous().T
            game.opt.step()

    follow(game, iterate)


@over(UNCONSTRAINED)
def test_a_group_of_mixed_tensors(case, device):
    params = [
        torch.randn(3, dtype=torch.float64),
        torch.randn((), dtype=torch.float64),
        torch.randn(0, 2),
        torch.randn(2, 3, 2, 2).to(memory_format=torch.channels_last),
        torch.randn(2, dtype=torch.complex128),
    ]
    params = [p.to(device if i % 2 else "cpu").requires_grad_() for i, p in enumerate(params)]

    def real(tensor):
        return torch.view_as_real(tensor) if tensor.is_complex() else tensor

    optimizer = case.build(params, [])
    reference = case.reference(params[0], params[0])
    reference.players = [case.player(real(param).double()) for param in params]
    for _ in range(4 * case.stages):
        for param in params:
            param.grad = torch.randn_like(param)
        optimizer.step()
        reference.step([real(param.grad).double().cpu().numpy() for param in params])
    assert_near(map(real, params), reference.points(), 1e-5)


@over(EXTRA)
def test_repeated_extrapolation_keeps_the_first_point(case):
    game = Game(case)
    reference = case.reference(game.x, game.y)
    for action in ["extrapolation", "extrapolation", "extrapolation", "step"] * 2:
        game.closure()
        getattr(game.opt, action)()
        getattr(reference, action)(gradients_of(*reference.points()))
        assert_near(game.points(), reference.points())


@over(ALL)
def test_parameters_change_in_place_and_gradients_not_at_all(case, device):
    game = Game(case, device=device)
    address = game.x.data_ptr()
    for _ in range(2 * case.stages):
        game.closure()
        gradients = [game.x.grad.clone(), game.y.grad.clone()]
        game.opt.step()
        assert_identical([game.x.grad, game.y.grad], gradients)
    assert game.x.data_ptr() == address


@over(ALL)
def test_closure_gives_the_first_loss_and_runs_once_a_stage(case):
    game, losses, hooks = Game(case), [], []
    game.opt.register_step_pre_hook(lambda *_: hooks.append("pre"))
    game.opt.register_step_post_hook(lambda *_: hooks.append("post"))
    with torch.no_grad():
        result = game.opt.step(lambda: losses.append(game.closure()) or losses[-1])
    assert result is losses[0]
    assert len(losses) == case.stages
    assert hooks == ["pre", "post"]


def test_gradients_are_cleared_between_calls_but_not_before_the_first():
    x, seen = torch.ones(1, requires_grad=True), []
    x.grad = torch.full((1,), 10.0)
    tm.ExtraGradient([x], 0.1).step(lambda: (x.sum().backward(), seen.append(x.grad.item())))
    assert seen == [11.0, 1.0]


def test_a_skipped_batch_leaves_the_stages_aligned():
    game = Game(PLAIN[0])
    game.opt.step(lambda: None)
    follow(game, by_closure, 2)


def test_stage_is_read_only():
    with pytest.raises(AttributeError):
        Game(PLAIN[0]).opt.stage = 1


@over([case for case in WITH_REFERENCE if "eps" not in case.options])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_rounded_once(case, dtype, device):
    game = Game(case, dtype, device)
    reference = case.reference(game.x.double(), game.y.double())
    for _ in range(case.stages):
        game.closure()
        game.x.grad[0] = torch.tensor([0.0, 1e-6, 1e-4])  # eps and these squares underflow in fp16
        gradients = [p.grad.double().cpu().numpy() for p in (game.x, game.y)]
        game.opt.step()
        reference.step(gradients)
    if "weight_decay" in case.options and "betas" in case.options:
        assert game.x.isfinite().all()  # Adam magnifies the rounding of the look-ahead point
    else:
        assert_near(game.points(), reference.points(), torch.finfo(dtype).eps)


@over([c for c in WITH_REFERENCE if not c.entropic and not callable(c.options.get("prox"))])
def test_a_step_allocates_nothing_of_the_parameters_size(case):
    x = torch.randn(600_000, requires_grad=True)
    x.grad = torch.randn_like(x)
    optimizer = case.build([x], [])
    for _ in range(2 * case.stages):
        optimizer.step()
    with torch.profiler.profile(profile_memory=True) as profile:
        for _ in range(case.stages):
            optimizer.step()
    assert max(event.cpu_memory_usage for event in profile.events()) < 1000
    sized = [v for v in optimizer.state[x].values() if torch.is_tensor(v) and v.shape == x.shape]
    own = 2 * ("betas" in case.options) + ("amsgrad" in case.options) + ("momentum" in case.options)
    assert len(sized) == own + 1


def test_an_underflowed_weight_comes_back():
    x = torch.tensor([0.5, 0.5], requires_grad=True)
    optimizer = tm.OptimisticMWU([x], lr=1.0)
    for push, steps, expected in [(100.0, 4, 0.0), (-100.0, 2, 0.5)]:
        for _ in range(steps):
            x.grad = torch.tensor([push, 0.0])
            optimizer.step()
        assert x[0].item() == pytest.approx(expected, rel=1e-4, abs=0)


def test_clairvoyant_tolerance_ends_the_loop_and_warns_when_it_cannot():
    def calls(lr):
        x, seen = torch.ones(2, dtype=torch.float64, requires_grad=True), []
        optimizer = tm.ClairvoyantEG([x], lr, inner_steps=30, tol=1e-3)
        optimizer.step(lambda: seen.append((x @ x / 2).backward()))
        return len(seen), x[0].item()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert calls(0.5) == (11, pytest.approx(2 / 3, abs=1e-3))  # 0.5¹⁰ is the first under tol
    with pytest.warns(RuntimeWarning, match="lr is too large"):
        assert calls(1.1)[0] == 30


def test_ogaproxs_adaptive_steps_settle_before_rounding_errors_grow():
    """Least squares with the readings 3 and 1, as min over x, max over y of y·(x − b) − ‖y‖²."""
    x, y = torch.zeros(1, requires_grad=True), torch.zeros(2, requires_grad=True)
    steps = tm.stepsizes.ogaprox(2**0.5, nu=2.0)
    players = [{"params": [x], "lr": steps.tau}, {"params": [y], "maximize": True}]
    optimizer = tm.OGAProx(
        players,
        steps.sigma,
        coupling_prox=lambda xs, ys, tau: [xs[0] - tau * ys[0].sum()],
        strong_concavity=2.0,
        prox=tm.prox.SquaredL2(2.0),
    )
    factors = []
    for _ in range(800):
        y.grad = x.detach() - torch.tensor([3.0, 1.0])
        optimizer.step()
        factors.append(optimizer.param_groups[0]["step_factor"])
    assert factors[200] > factors[300] > factors[500] == factors[-1]
    assert x.item() == pytest.approx(2, abs=1e-4)
