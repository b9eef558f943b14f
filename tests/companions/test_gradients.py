"""`backward` and `repeatable`."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_minmax as tm
from cases import (
    assert_identical,
    assert_near,
)


def test_backward_gives_each_player_its_own_gradient_and_accumulates():
    generator, critic, scale = nn.Linear(2, 3), nn.Linear(3, 1), torch.ones((), requires_grad=True)
    critic.bias.requires_grad_(False)
    score = scale * critic(generator(torch.randn(5, 2)))
    losses = score.mean(), score.square().mean(), score.sin().sum()
    owned = list(generator.parameters()), [critic.weight], [scale]
    expected = [
        2 * gradient
        for loss, params in zip(losses, owned, strict=True)
        for gradient in torch.autograd.grad(loss, params, retain_graph=True)
    ]
    for keep in True, False:
        players = generator, critic.parameters(), scale
        tm.backward(*zip(losses, players, strict=True), retain_graph=keep)
    assert_near([param.grad for params in owned for param in params], expected, 1e-6)
    with pytest.raises(RuntimeError, match="second time"):
        tm.backward((losses[0], generator))


@pytest.mark.parametrize(
    "second, message",
    [
        (lambda y: y.sum(), "must be a pair"),
        (lambda y: (y, y), "scalar"),
        (lambda y: (y.sum().detach(), y), "no graph"),
        (lambda y: (y.sum(), iter([])), "no parameters"),
        (lambda y: (y.sum(), 3), "must be a module"),
    ],
)
def test_backward_checks_every_pair_first(second, message):
    x, y = (torch.ones(2, requires_grad=True) for _ in range(2))
    with pytest.raises((TypeError, ValueError), match=message):
        tm.backward((x.sum(), x), second(y))
    assert x.grad is None


def test_repeatable_holds_noise_and_buffers():
    layer = nn.utils.parametrizations.spectral_norm(nn.Linear(3, 3))
    model, losses = nn.Sequential(nn.BatchNorm1d(3), layer, nn.Dropout()), []
    once = copy.deepcopy(model)

    def closure(model=model):
        losses.append(model(torch.randn(8, 3)).square().sum())
        losses[-1].backward()

    torch.manual_seed(1)
    tm.ClairvoyantEG(model.parameters(), 0.0, inner_steps=3).step(tm.repeatable(closure, model))
    following = torch.rand(1)
    torch.manual_seed(1)
    closure(once)
    assert losses == [losses[0]] * 4
    assert_identical([model.state_dict(), following], [once.state_dict(), torch.rand(1)])


def own_gradients(generate, criticise, players, rows):
    """By `backward` through the two functions, and by autograd through the plain players."""
    noise = torch.randn(rows, 3, dtype=torch.float64, requires_grad=True)
    for player in players:
        player.zero_grad()
    scores = criticise(generate(noise))
    tm.backward((scores.mean(), players[0]), (scores.square().mean(), players[1]))
    scores = players[1](players[0](noise))
    expected = torch.autograd.grad(scores.mean(), list(players[0].parameters()), retain_graph=True)
    expected += torch.autograd.grad(scores.square().mean(), list(players[1].parameters()))
    return [param.grad for player in players for param in player.parameters()], expected


def two_players():
    return [nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 3)).double() for _ in range(2)]


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_compiled_players_that_reuse_their_activations(backend):
    """With dynamic shapes, the backward graph is compiled before anyone asks to retain it."""
    torch.compiler.reset()
    players = two_players()
    critic = torch.compile(players[1], backend=backend, dynamic=True)
    for rows in 8, 5:
        assert_near(*own_gradients(players[0], critic, players, rows))


def test_backward_through_activation_checkpoints_is_right_or_refused():
    players = two_players()
    modern = [partial(checkpoint, player, use_reentrant=False) for player in players]
    assert_near(*own_gradients(*modern, players, 4))
    old = [partial(checkpoint, player, use_reentrant=True) for player in players]
    for pair in (old[0], players[1]), (players[0], old[1]):
        with pytest.raises(RuntimeError, match="use_reentrant=False"):
            own_gradients(*pair, players, 4)
        assert all(param.grad is None for player in players for param in player.parameters())
    loss = players[1](old[0](torch.ones(3).double().requires_grad_())).sum()
    tm.backward((loss, players[1]))  # which does not reach the checkpoint
    assert players[0][0].weight.grad is None and players[1][0].weight.grad is not None
