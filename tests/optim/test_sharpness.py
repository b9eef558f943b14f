"""Sharpness-aware minimisation, through its public classes. It is in the shared checks too."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
import pytorch_optimizer
import torch
from torch import nn

import torch_minmax as tm
from cases import (
    BETAS,
    BOX,
    Case,
    Game,
    Writer,
    assert_identical,
    assert_near,
    gradients_of,
    loss_of,
    over,
    shrink,
    through_file,
)
from docs import sections, sharpness_recipe
from support.launches import cost
from torch_minmax._kernels import layout, unit_steps

SGD = Case(tm.SharpnessAwareSGD, {"momentum": 0.5, "weight_decay": 0.1})
ADAM = Case(tm.SharpnessAwareAdam, {"betas": BETAS, "weight_decay": 0.1})
NESTEROV = Case(SGD.method, {**SGD.options, "nesterov": True})
ADAMW = Case(ADAM.method, {**ADAM.options, "decoupled_weight_decay": True, "amsgrad": True})
BOTH = [SGD, ADAM]
LIKE_TORCH = [Case(SGD.method), SGD, NESTEROV, ADAM, ADAMW]


def base_of(case):
    if case.method is SGD.method:
        return Case(torch.optim.SGD, case.options)
    options = dict(case.options)
    is_decoupled = options.pop("decoupled_weight_decay", False)
    return Case(torch.optim.AdamW if is_decoupled else torch.optim.Adam, options)


def by_closure(game, iterations=1):
    for _ in range(iterations):
        game.opt.step(game.closure)
    return game


def perturbed(game):
    game.closure()
    game.opt.extrapolation()
    return game


def by_two_calls(game):
    return perturbed(game).run(1)


def by_extrapolation_and_closure(game):
    return by_closure(perturbed(game))


@pytest.fixture(params=["host", "device"])
def arithmetic(request, monkeypatch):
    """Run the CPU's path, and then the one that never reads the norm."""
    if request.param == "device":
        monkeypatch.setattr(unit_steps, "is_free_to_read", lambda tensor: False)


def reference_iteration(players, gradients_at):
    """Foret et al.'s update, and Kwon et al.'s with `adaptive`, in NumPy."""
    points = [player.z for player in players]
    signs = [-1 if player.options.get("maximize") else 1 for player in players]
    scales = [abs(player.z) if player.options.get("adaptive") else 1 for player in players]
    scaled = [t * s * g for t, s, g in zip(scales, signs, gradients_at(*points), strict=True)]
    norm = math.sqrt(sum(np.sum(part**2) for part in scaled))
    worst = [
        player.z + player.options.get("rho", 0.05) * scale * part / norm
        for player, scale, part in zip(players, scales, scaled, strict=True)
    ]
    for player, gradient in zip(players, gradients_at(*worst), strict=True):
        player.z = player.move(player.z, player.direction(gradient), player.lr)


@over(
    [
        *BOTH,
        ADAMW,
        Case(SGD.method, {"adaptive": True, "rho": 0.7, "prox": shrink}),
        Case(ADAM.method, {"betas": BETAS, "adaptive": True, "rho": 0.7, "prox": BOX}),
    ]
)
@pytest.mark.parametrize("iterate", [by_closure, by_two_calls, by_extrapolation_and_closure])
def test_each_step_is_the_formulas(case, iterate, arithmetic, device, monkeypatch):
    if iterate is by_two_calls:  # Each tensor is then split over several blocks.
        monkeypatch.setattr(layout, "CPU_BLOCK_BYTES", 5 * 8)
    game = Game(case, device=device)
    game.opt.param_groups[1]["rho"] = 0.2
    players = [case.player(game.x), case.player(game.y, maximize=True, rho=0.2)]
    for _ in range(8):
        reference_iteration(players, gradients_of)
        assert_near(iterate(game).points(), [player.z for player in players], 1e-12)


@over(BOTH)
@pytest.mark.parametrize("adaptive", [False, True])
def test_a_group_of_mixed_tensors(case, adaptive, arithmetic):
    params = [
        torch.randn(3, dtype=torch.float64),
        torch.randn((), dtype=torch.float64),
        torch.randn(0, 2),
        torch.randn(2, 3, 2, 2).to(memory_format=torch.channels_last),
        torch.randn(4, 4)[:, ::2],
        torch.randn(2, dtype=torch.complex128),
    ]
    real = [torch.view_as_real(param) if param.is_complex() else param for param in params]
    optimizer = case.build(params, [], adaptive=adaptive, rho=0.5)
    players = [case.player(param.double(), adaptive=adaptive, rho=0.5) for param in real]

    def closure():
        for param in params:
            param.grad = (2 * param).contiguous()
        params[0].grad = params[0].grad.to_sparse()

    for _ in range(3):
        optimizer.step(closure)
        reference_iteration(players, lambda *points: [2 * point for point in points])
    assert_near(real, [player.z for player in players], 1e-5)


@over(LIKE_TORCH)
@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("exact_norm", [False, True])
def test_each_step_is_pytorch_optimizers(case, adaptive, exact_norm, monkeypatch):
    """The peer rounds its norm to float32, which is the only difference when both minimise."""

    def squared_norm(groups, **_):
        parts = [p.grad * p if adaptive else p.grad for p in groups[0]["params"]]
        return sum(part.square().sum() for part in parts).view(1)

    if exact_norm:
        monkeypatch.setattr(
            pytorch_optimizer.optimizer.sam, "get_global_gradient_norm", squared_norm
        )
    ours, theirs, base = Game(case), Game(case), base_of(case)
    settings = {"lr": case.lr, "rho": 0.3, "adaptive": adaptive}
    ours.opt = case.method([ours.x, ours.y], **settings, **case.options)
    theirs.opt = pytorch_optimizer.SAM(
        [theirs.x, theirs.y], base.method, **settings, **base.options
    )
    tolerance = 1e-12 if exact_norm else 1e-7
    for _ in range(8):
        theirs.closure()
        assert_near(by_closure(ours).points(), by_closure(theirs).points(), tolerance)


@over(LIKE_TORCH)
def test_a_radius_of_zero_gives_the_base_optimizer(case, arithmetic):
    ours, base = Game(case, rho=0), Game(base_of(case))
    for _ in range(8):
        assert_near(by_closure(ours).points(), base.run(1).points(), 1e-14)


@over(LIKE_TORCH)
def test_a_run_can_switch_from_torchs_optimizer_and_back(case):
    base, switched = Game(base_of(case)).run(4), Game(Case(case.method), rho=0, lr=0.9)
    if torch.__version__ < "2.7":  # which did not save this
        switched = Game(case, rho=0, lr=0.9)
    switched.x.data, switched.y.data = base.points()
    switched.opt.load_state_dict(through_file(base.opt.state_dict()))
    assert_near(by_closure(switched, 3).points(), base.run(3).points(), 1e-14)
    state = through_file(switched.opt.state_dict())
    switched.opt = base_of(case).build([switched.x], [switched.y])
    switched.opt.load_state_dict(state)
    assert_near(switched.run(3).points(), base.run(3).points(), 1e-14)


@pytest.mark.parametrize(
    "case, other, message",
    [
        (SGD, Case(torch.optim.Adam), "torch's Adam.*load it into SharpnessAwareAdam"),
        (ADAM, base_of(SGD), "torch's SGD.*load it into SharpnessAwareSGD"),
        (
            SGD,
            Case(torch.optim.SGD, {"momentum": 0.5, "dampening": 0.5}),
            "dampening in state_dict",
        ),
    ],
)
def test_a_state_that_it_could_not_continue_is_refused(case, other, message):
    game = Game(case)
    with pytest.raises(ValueError, match=message):
        game.opt.load_state_dict(Game(other).run(1).opt.state_dict())
    assert_identical(game.snapshot(), Game(case).snapshot())


@over(BOTH)
@pytest.mark.parametrize("closure", [None, lambda: None], ids=["none", "empty"])
def test_the_usual_loop_is_refused_and_changes_nothing(case, closure):
    game, twin = (by_closure(Game(case), 2) for _ in range(2))
    gradient = (game.closure(), game.x.grad)[1]
    with pytest.raises(RuntimeError, match=r"same batch.*step\(closure\)"):
        game.opt.step(closure)
    assert game.x.grad is gradient and game.opt.stage == 0
    assert_identical(game.points(), twin.points())
    assert_identical(by_closure(game).snapshot(), by_closure(twin).snapshot())


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_hugging_faces_trainer_which_gives_no_closure_is_refused(tmp_path):
    from accelerate.state import AcceleratorState
    from transformers import Trainer, TrainingArguments

    class Model(nn.Linear):
        def forward(self, inputs):
            return {"loss": super().forward(inputs).square().mean()}

    model = Model(2, 1)
    before = model.weight.detach().clone()
    trainer = Trainer(
        model,
        TrainingArguments(tmp_path, max_steps=2, use_cpu=True, report_to=[], disable_tqdm=True),
        train_dataset=[{"inputs": torch.ones(2)}] * 8,
        optimizers=(tm.SharpnessAwareSGD(model.parameters(), 0.1), None),
    )
    try:
        with pytest.raises(RuntimeError, match="two gradients of the same batch"):
            trainer.train()
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)
    assert torch.equal(model.weight, before)


def test_a_second_extrapolation_is_refused_and_a_batch_can_be_given_up():
    game = perturbed(Game(ADAM))
    with pytest.raises(RuntimeError, match="already at its perturbed weights"):
        perturbed(game)
    game.opt.zero_grad()
    game.opt.step()
    calls = iter([game.closure, game.opt.zero_grad])  # This closure gives up in its second call.
    game.opt.step(lambda: next(calls)())
    assert_identical(by_closure(game).snapshot(), by_closure(Game(ADAM)).snapshot())


BETWEEN_THE_PASSES = {
    "no clearing": ("backward", "sum of both gradients"),
    "no clearing, two micro-batches and clipping": ("backward backward clip", "sum of both"),
    "no second pass": ("", "first gradient still in .grad"),
    "clearing": ("clear backward", None),
    "zeroing in place": ("zero backward backward clip", None),
    "zeroing by the module": ("zero_module backward", None),
    "writing the gradient by hand": ("write", None),
    "giving up the batch": ("clear", None),
}


@pytest.mark.parametrize("name", BETWEEN_THE_PASSES)
def test_a_first_gradient_that_is_left_in_place_gets_one_warning(name):
    model, (calls, message) = nn.Linear(2, 1), BETWEEN_THE_PASSES[name]
    optimizer = tm.SharpnessAwareSGD(model.parameters(), 0.1)
    actions = {
        "backward": lambda: model(torch.ones(2)).square().backward(),
        "clear": optimizer.zero_grad,
        "zero": partial(optimizer.zero_grad, set_to_none=False),
        "zero_module": partial(model.zero_grad, set_to_none=False),
        "clip": lambda: nn.utils.clip_grad_norm_(model.parameters(), 0.1),
        "write": lambda: [param.grad.fill_(1) for param in model.parameters()],
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            optimizer.zero_grad()
            actions["backward"]()
            optimizer.extrapolation()
            for call in calls.split():
                actions[call]()
            optimizer.step()
    assert len(caught) == (message is not None)
    assert all(message in str(each.message) and each.filename == __file__ for each in caught)
    assert not model.weight._post_accumulate_grad_hooks


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"use prox\.Simplex"):
        Game(SGD, prox=tm.prox.EntropicSimplex())
    game = Game(SGD)
    game.y._fsdp_flattened = True
    with pytest.raises(RuntimeError, match="parameter 0 of group 1 was flattened by FSDP1"):
        by_closure(game)
    assert_identical(game.snapshot(), Game(SGD).snapshot())


@pytest.mark.parametrize("value", [0.0, math.inf, math.nan])
@pytest.mark.parametrize("adaptive", [False, True])
def test_a_first_gradient_without_a_direction_moves_nothing(value, adaptive, arithmetic):
    params = [torch.ones(3) for _ in range(5)]
    for param in params:
        param.grad = torch.full((3,), float(value != 0))
    params[3].grad[1] = value
    tm.SharpnessAwareSGD(params, adaptive=adaptive).extrapolation()
    assert_identical(params, [torch.ones(3)] * 5)


@pytest.mark.parametrize("unit", [1e-30, 1e-21, 1e-10, 1e25])
def test_the_radius_does_not_depend_on_the_units_of_the_loss(unit, device):
    w = torch.zeros(2, device=device)
    w.grad = unit * torch.tensor([3.0, 4.0], device=device)
    tm.SharpnessAwareSGD([w], rho=1).extrapolation()
    assert_near([w], [[0.6, 0.8]], 1e-6)


def test_parameters_that_only_one_pass_reaches_as_with_routed_experts():
    first, second = torch.ones(1), torch.ones(1)
    optimizer = tm.SharpnessAwareSGD([first, second], 0.25, weight_decay=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        first.grad = torch.ones(1)
        optimizer.extrapolation()
        first.grad, second.grad = None, torch.ones(1)
        optimizer.step()
    assert (first.item(), second.item()) == (1, 0.5)


def test_two_models_with_a_closure_each_get_no_warning():
    x, y = (torch.ones(1, requires_grad=True) for _ in range(2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for optimizer in [tm.SharpnessAwareSGD([x], 0.1), tm.SharpnessAwareSGD([y], 0.1)] * 3:
            optimizer.step(lambda: (x * y).sum().backward())
    assert x < 1 and y < 1


# The cost of an iteration.


@over(LIKE_TORCH)
@pytest.mark.parametrize("adaptive", [False, True])
def test_an_iteration_allocates_nothing_of_the_parameters_size(case, adaptive, arithmetic):
    params = [torch.randn(size) for size in (600_000, 5000, 5000)]
    for param in params:
        param.grad = torch.randn_like(param)
    optimizer = case.build(params, [], adaptive=adaptive)
    for _ in range(2):
        optimizer.extrapolation()
        optimizer.step()
    with torch.profiler.profile(profile_memory=True) as profile:
        optimizer.extrapolation()
        optimizer.step()
    assert max(event.cpu_memory_usage for event in profile.events()) < 1000


@pytest.mark.skipif(torch.__version__ < "2.7", reason="this torch cannot index a fake CUDA tensor")
@pytest.mark.filterwarnings("ignore:.*first gradient still in")
@over(BOTH)
@pytest.mark.parametrize("with_closure", [False, True])
def test_an_iteration_never_waits_for_the_device(case, with_closure):
    def setup(model):
        optimizer = case.build(list(model.parameters()), [])

        def closure():
            for param in model.parameters():
                param.grad = torch.empty_like(param)

        if with_closure:
            return lambda: optimizer.step(closure)
        return lambda: (optimizer.extrapolation(), optimizer.step())

    launches, waits = cost(setup, [(3, 5), (4,)], [])
    assert launches > 0 and waits == 0


# A loss scale, in the loop with extrapolation().


def scaled_iteration(game, scaler, unscale_at=(), overflow_at=()):
    for stage, take_stage in enumerate([game.opt.extrapolation, partial(scaler.step, game.opt)]):
        game.opt.zero_grad()
        scaler.scale(loss_of(game.x, game.y)).backward()
        if stage in overflow_at:
            game.y.grad[0, 0] = math.inf
        if stage in unscale_at:
            scaler.unscale_(game.opt)
        take_stage()
        assert game.y.isfinite().all()
    scaler.update()


@over(BOTH)
@pytest.mark.parametrize("unscale_at", [(), (0,), (1,), (0, 1)])
@pytest.mark.parametrize("from_iteration", [0, 1])
def test_unscale_may_be_called_after_either_pass(case, unscale_at, from_iteration, device):
    game = Game(case, torch.float32, device)
    scaler = torch.amp.GradScaler(device, 2.0**10, growth_interval=2)
    for count in range(4):
        scaled_iteration(game, scaler, unscale_at if count >= from_iteration else ())
    assert_identical(game.snapshot(), by_closure(Game(case, torch.float32, device), 4).snapshot())


@over(BOTH)
@pytest.mark.parametrize("overflow_at", [(0,), (1,), (0, 1)])
def test_an_overflow_in_either_pass(case, overflow_at, arithmetic):
    game, twin = (by_closure(Game(case, torch.float32)) for _ in range(2))
    scaler = torch.amp.GradScaler("cpu", 8.0)
    scaled_iteration(game, scaler, overflow_at=overflow_at)
    if 1 not in overflow_at:  # The second gradient is sound, and was taken at the iterate.
        twin.opt.zero_grad()
        twin.opt.extrapolation()
        twin.run(1)
    assert scaler.get_scale() == (4 if 1 in overflow_at else 8)
    assert_identical(by_closure(game).snapshot(), by_closure(twin).snapshot())


def test_a_monitor_sees_unscaled_gradients():
    def charts(iterate):
        game, writer = Game(ADAM, torch.float32), Writer()
        tm.ConvergenceMonitor(game.opt, writer, every=3)
        for _ in range(6):
            iterate(game)
        return writer.scalars

    scaler = torch.amp.GradScaler("cpu", 2.0**10)
    assert charts(partial(scaled_iteration, scaler=scaler)) == charts(by_closure) != {}


# The code in docs/sharpness.md. The recipe for DDP runs in test_distributed.py.


@pytest.mark.parametrize("heading", ["The loop", "BatchNorm", "Mixed precision"])
def test_a_recipe_follows_the_plain_loop(heading):
    names = sharpness_recipe(None)
    model, once = names["model"], nn.BatchNorm1d(8)
    settings = {"lr": 0.03, "momentum": 0.9} if heading == "The loop" else {"lr": 0.1}
    optimizer = tm.SharpnessAwareSGD(model.parameters(), **settings)
    for inputs, labels in names["batches"]:
        once(model[0](inputs))
        for take_stage in optimizer.extrapolation, optimizer.step:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), labels).backward()
            if heading == "Mixed precision":
                nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            take_stage()
    found = sharpness_recipe(heading)["model"]
    assert_near(found.parameters(), model.parameters(), 1e-3 * (heading == "Mixed precision"))
    if heading == "BatchNorm":
        assert_identical(list(found[1].buffers()), list(once.buffers()))


def test_the_batchnorm_recipe_leaves_frozen_layers_frozen():
    frozen = nn.Sequential(nn.InstanceNorm1d(2, track_running_stats=True), nn.BatchNorm1d(2)).eval()
    model = nn.Sequential(nn.Unflatten(1, (2, 2)), frozen, nn.Flatten())
    before = [buffer.clone() for buffer in model.buffers()]
    optimizer = tm.SharpnessAwareSGD(model.parameters(), 0.1)
    names = {**sharpness_recipe(None), "model": model, "optimizer": optimizer}
    exec(sections("docs/sharpness.md")["BatchNorm"], names)
    assert_identical(list(model.buffers()), before)


def test_the_recipe_for_switching_continues_the_schedule():
    game = Game(base_of(SGD))
    names = {**sharpness_recipe(None), "tm": tm, "model": nn.ParameterList([game.x, game.y])}
    game.x, game.y = names["model"]
    old = names["optimizer"] = torch.optim.SGD([game.x, game.y], 0.1, momentum=0.9)
    schedule = names["scheduler"] = torch.optim.lr_scheduler.CosineAnnealingLR(old, 1000)
    game.opt = old
    for _ in range(100):
        by_closure(game)
        schedule.step()
    exec(sections("docs/sharpness.md")["Switching in mid-run"], names)
    game.opt = names["optimizer"]
    assert isinstance(game.opt, tm.SharpnessAwareSGD) and len(game.opt.state) == 2
    by_closure(game)
    names["scheduler"].step()
    expected = 0.05 * (1 + math.cos(math.pi * 101 / 1000))
    assert game.opt.param_groups[0]["lr"] == pytest.approx(expected, rel=1e-9)
