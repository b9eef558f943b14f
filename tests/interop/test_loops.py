"""Schedulers, accumulation, torch.compile, and steps on fake CUDA tensors."""

import copy
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.optim import lr_scheduler

import torch_minmax as tm
from cases import (
    ALL,
    EACH,
    IMPLICIT,
    PLAIN,
    WITH_REFERENCE,
    Case,
    Game,
    assert_near,
    gradients_of,
    loss_of,
    over,
)
from torch_minmax import prox

SCHEDULERS = {
    "step": partial(lr_scheduler.StepLR, step_size=2, gamma=0.5),
    "cosine": partial(lr_scheduler.CosineAnnealingLR, T_max=8),
    "warm-up from zero": partial(lr_scheduler.LambdaLR, lr_lambda=lambda count: count / 4),
    "one cycle": partial(lr_scheduler.OneCycleLR, max_lr=0.2, total_steps=10),
    "cyclic": partial(lr_scheduler.CyclicLR, base_lr=0.01, max_lr=0.2, step_size_up=2),
    "plateau": partial(lr_scheduler.ReduceLROnPlateau, patience=0),
}


@over(EACH)
@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize("rate", [float, partial(torch.tensor, dtype=torch.float64)])
def test_stock_schedulers_set_the_rate(case, name, rate):
    """The run equals one whose settings are written by hand, and the reference if there is one."""
    game, by_hand = Game(case, lr=rate(0.1)), Game(case)
    reference = case.reference(game.x, game.y) if case in PLAIN else None
    cycled = {"momentum", "betas"} & game.opt.defaults.keys()
    extra = {"cycle_momentum": bool(cycled)} if "cycl" in name else {}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        scheduler, rates = SCHEDULERS[name](game.opt, **extra), set()
        for _ in range(8):
            for index, group in enumerate(game.opt.param_groups):
                settings = {"lr": float(group["lr"]), **{key: group[key] for key in cycled}}
                by_hand.opt.param_groups[index].update(settings)
                if reference:
                    reference.players[index].lr = settings["lr"]
                    reference.players[index].options.update(settings)
            rates.add(settings["lr"])
            game.opt.step(game.closure)
            scheduler.step(*[1.0] * (name == "plateau"))
            assert_near(game.points(), by_hand.run(case.stages).points())
            for _ in range(case.stages if reference else 0):
                reference.step(gradients_of(*reference.points()))
    assert len(rates) > 2
    assert_near(game.points(), reference.points() if reference else by_hand.points())


@over(EACH)
def test_accumulating_over_parts_is_the_whole_gradient(case):
    game = Game(case)

    def closure():
        game.opt.zero_grad()
        for share in 0.25, 0.75:
            (share * loss_of(game.x, game.y)).backward()

    for _ in range(4):
        game.opt.step(closure)
    assert_near(game.points(), Game(case).run(4 * case.stages).points())


@over(EACH)
def test_a_compiled_step_does_not_recompile_under_a_scheduler(case):
    torch.compiler.reset()
    counter = CompileCounterWithBackend("aot_eager")
    games = [Game(case, lr=torch.tensor(0.1, dtype=torch.float64)) for _ in range(2)]
    schedulers = [lr_scheduler.ExponentialLR(game.opt, 0.8) for game in games]

    @torch.compile(backend=counter)
    def step():
        games[0].opt.step()
        return torch.mul(games[0].x.detach(), 2)

    for count in range(10):
        games[0].closure()
        assert_near([step()], [2 * games[1].run(1).x])
        for scheduler in schedulers:
            scheduler.step()
        if count == 1:
            compiled = counter.frame_count
    assert counter.frame_count == compiled > 0


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_compiled_players_with_two_losses(backend):
    def train(wrap):
        torch.manual_seed(0)
        players = [nn.Sequential(nn.Linear(3, 3), nn.Tanh()).double() for _ in range(2)]
        generator, critic = map(wrap, players)
        optimizer = tm.ExtraAdam([{"params": player.parameters()} for player in players], 0.05)
        for _ in range(6):
            optimizer.zero_grad()
            scores = critic(generator(torch.randn(4, 3, dtype=torch.float64)))
            tm.backward((scores.mean(), generator), (scores.square().mean(), critic))
            optimizer.step()
        return [param for player in players for param in player.parameters()]

    torch.compiler.reset()
    assert_near(train(partial(torch.compile, backend=backend)), train(lambda player: player))


ON_DEVICE = [
    prox.Simplex(),
    prox.L1Ball(1),
    prox.L2Ball(1),
    prox.Halfspace(torch.ones(4, 3), 1),
    prox.BoxHyperplane(0, 1, torch.ones(4, 3), 1),
    prox.GroupL1(1, 0),
    prox.SquaredL2(1, prox.L1(1)),
]


@over(ALL + [Case(tm.OptimisticGDA, {"prox": operator}) for operator in ON_DEVICE])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("lr_on_device", [False, True])
def test_a_step_on_fake_cuda_tensors_stays_there_and_never_syncs(
    case, dtype, lr_on_device, monkeypatch
):
    """A fake tensor has no values, so reading one back to the host raises."""
    if lr_on_device and case.method in (tm.OGAProx, tm.ProximalPoint):
        pytest.skip("its hook takes the step as a float")
    if not torch.backends.cuda.is_built():
        pytest.skip("fake CUDA tensors need a CUDA build of torch")
    if torch.__version__ < "2.7":  # which calls the real driver in three places
        monkeypatch.setattr(torch.Tensor, "copy_", lambda *pair: torch.ops.aten.copy_(*pair))
        if isinstance(case.options.get("prox"), prox.Halfspace | prox.BoxHyperplane):
            pytest.skip("this torch cannot move a real constant to a fake device")
        if case in IMPLICIT:
            pytest.skip("this torch cannot index a fake CUDA tensor")
    if case in IMPLICIT:  # whose one read a stage is counted elsewhere
        monkeypatch.setattr(FakeTensor, "tolist", lambda tensor: [0.5] * len(tensor))
    case = copy.deepcopy(case)  # operators would keep their fake constants
    with FakeTensorMode(allow_non_fake_inputs=True):
        x, y = (torch.full((4, 3), 1 / 3, device="cuda", dtype=dtype) for _ in range(2))
        lr = torch.full((), 0.1, device="cuda") if lr_on_device else 0.1
        optimizer = case.build([x], [y], lr=lr)
        average = tm.IterateAverage(optimizer)
        lookahead = tm.Lookahead(optimizer, 1)
        for _ in range(2 * case.stages):
            x.grad, y.grad = torch.ones_like(x), torch.ones_like(y)
            optimizer.step()
        lookahead.step()
        with pytest.raises(RuntimeError):
            x.sum().item()
    entries = optimizer.state.values()
    stored = [value for entry in entries for value in entry.values() if torch.is_tensor(value)]
    assert all(t.is_cuda for t in stored + average.state_dict()["averages"])
    assert stored or case not in WITH_REFERENCE
