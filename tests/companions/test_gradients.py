"""`backward` and `repeatable`."""

import copy

import pytest
import torch
from torch import nn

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
