"""Random interleavings of everything that a training loop may do, against the reference."""

import copy

import pytest
import torch
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from hypothesis.stateful import run_state_machine_as_test as run

from cases import WITH_REFERENCE, Game, assert_near, over, through_file
from reference import Player

MASKS = st.lists(st.sampled_from([True, True, False]), min_size=5, max_size=5)


class Loop(RuleBasedStateMachine):
    def __init__(self, case):
        super().__init__()
        game = Game(case)
        self.case, self.opt, self.reference = case, game.opt, case.reference(game.x, game.y)
        self.random = torch.Generator().manual_seed(0)
        self.tolerance = 1e-10

    def params(self):
        return [group["params"][0] for group in self.opt.param_groups]

    def gradients(self, mask):
        """Fill `.grad`, and return the same function of the reference's own point."""
        result = []
        for param, z, present in zip(self.params(), self.reference.points(), mask, strict=False):
            noise = torch.randn(param.shape, generator=self.random, dtype=param.dtype)
            param.grad = param.detach().flip(0) + noise if present else None
            result.append(z[::-1] + noise.numpy() if present else None)
        return result

    @rule(mask=MASKS)
    def step(self, mask):
        self.reference.step(self.gradients(mask))
        self.opt.step()

    @precondition(lambda self: self.reference.scheme == "extra")
    @rule(mask=MASKS)
    def extrapolate(self, mask):
        self.reference.extrapolation(self.gradients(mask))
        self.opt.extrapolation()

    @rule(masks=st.lists(MASKS, min_size=4, max_size=4), raises_at=st.integers(0, 6))
    def step_with_closure(self, masks, raises_at):
        calls = iter(enumerate(masks))
        fails = raises_at < self.reference.stages - self.reference.stage

        def closure():
            index, mask = next(calls)
            if index == raises_at:
                raise MemoryError
            self.reference.step(self.gradients([True, *mask]))

        if fails:
            with pytest.raises(MemoryError):
                self.opt.step(closure)
            self.reference.abandon()
        else:
            self.opt.step(closure)
        assert self.opt.stage == 0

    @precondition(lambda self: len(self.reference.players) < 5)
    @rule(maximize=st.booleans())
    def add_group(self, maximize):
        param = torch.randn(2, 3, generator=self.random, dtype=torch.float64).softmax(-1)
        self.opt.add_param_group({"params": [param.requires_grad_()], "maximize": maximize})
        self.reference.players.append(self.case.player(param, maximize=maximize))

    @rule(index=st.integers(0, 1), lr=st.sampled_from([0.01, 0.1, 0.2]), as_tensor=st.booleans())
    def change_lr(self, index, lr, as_tensor):
        value = torch.tensor(lr, dtype=torch.float64) if as_tensor else lr
        self.opt.param_groups[index]["lr"] = value
        self.reference.players[index].lr = lr

    @precondition(lambda self: self.opt.stage == 0)
    @rule(index=st.integers(0, 1), through_data=st.booleans())
    def edit(self, index, through_data):
        param = self.params()[index]
        value = torch.randn(param.shape, generator=self.random, dtype=param.dtype).softmax(-1)
        with torch.no_grad():
            (param.data if through_data else param).copy_(value)
        self.reference.players[index].edit(value.numpy())

    @rule(index=st.integers(0, 1), mask=MASKS)
    def step_in_float32(self, index, mask):
        param = self.params()[index]
        param.grad, param.data = None, param.data.float()
        self.step(mask)
        param.grad, param.data = None, param.data.double()
        self.tolerance = 1e-4

    @precondition(lambda self: self.opt.stage == 0)
    @rule(index=st.integers(0, 1))
    def grow(self, index):
        """It is refused until the parameter's state is dropped."""
        param, old = self.params()[index], self.reference.players[index]
        value = torch.randn(len(param) + 1, 3, generator=self.random, dtype=param.dtype).softmax(-1)
        param.grad, param.data = None, value.clone()
        if self.opt.state.get(param):
            param.grad = torch.ones_like(param)
            with pytest.raises(RuntimeError, match="after resizing"):
                self.opt.step()
            del self.opt.state[param]
        self.reference.players[index] = Player(value.numpy(), old.lr, **old.options)

    @rule()
    def save_and_load(self):
        state = through_file(self.opt.state_dict())
        groups = [{"params": [param.detach().clone().requires_grad_()]} for param in self.params()]
        self.opt = self.case.method(groups, self.case.lr, **self.case.options)
        self.opt.load_state_dict(state)

    @rule()
    def deep_copy(self):
        self.opt = copy.deepcopy(self.opt)

    @invariant()
    def agrees(self):
        assert self.opt.stage == self.reference.stage
        assert_near(self.params(), self.reference.points(), self.tolerance)


@pytest.mark.filterwarnings("ignore:.*at only some stages")
@over(WITH_REFERENCE)
def test_any_pattern_of_missing_gradients_follows_the_reference(case):
    limits = settings(
        max_examples=10,
        stateful_step_count=30,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
    )
    run(lambda: Loop(case), settings=limits)
