"""`Multipliers`, against a plain reference, Cooper and SciPy, and wherever BatchNorm works."""

import copy
import math

import lightning
import numpy as np
import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.utils.checkpoint import checkpoint

import torch_minmax as tm
from cases import assert_identical, assert_near, through_file
from constrained_model import PROXES, RATES, Constrained
from support.constraints import contenders, tasks
from support.convergence.problems import SIMPLEX
from torch_minmax import Multipliers, prox

HIGH = np.array([0.1, 0.2, 0.3, np.inf, 0.5])
# Ours, the same step on arrays, the start, and whether an absent multiplier is left alone.
GEOMETRIES = {
    "inequalities": (prox.NonNegative(), lambda z, d: np.maximum(z + d, 0), 0, True),
    "equalities": (None, np.add, 0, True),
    "capped": (prox.Box(-0.1, torch.tensor(HIGH)), lambda z, d: (z + d).clip(-0.1, HIGH), 0, True),
    "simplex": (prox.Simplex(), lambda z, d: SIMPLEX.project(z + d), 0.2, False),
    "entropic": (prox.EntropicSimplex(), lambda z, d: z * np.exp(d) / (z @ np.exp(d)), 0.2, False),
}


@pytest.mark.parametrize("batch", [None, 3, 9])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_multipliers_follow_a_reference_of_their_formula(name, batch, device):
    operator, move, start, separable = GEOMETRIES[name]
    ours = Multipliers(5, 0.3, optimism=2.5, prox=operator).double().to(device)
    ours.reset_parameters()
    center = values = np.full(5, start)
    rng, last = np.random.default_rng(0), np.full(5, np.nan)
    for turn in range(12):
        ours.lr = lr = 0.3 / (1 + turn // 6)
        index = np.arange(5) if batch is None else rng.integers(5, size=batch)
        violations, measured = rng.normal(size=(2, len(index)))
        counts = np.bincount(index, minlength=5)
        e = np.bincount(index, measured if turn % 2 else violations, 5) / counts.clip(1)
        moves = (counts > 0) | (not separable)
        if not separable:  # An absent group has its last loss, or else the others' weighted mean.
            last = np.where(counts > 0, e, last)
            seen = ~np.isnan(last)
            e = np.where(seen, last, np.average(last[seen], weights=center[seen] + 2.2e-16))
        center = np.where(moves, move(center, lr * e), center)
        values = np.where(moves, move(center, 2.5 * lr * e), values)

        given = torch.tensor(violations, device=device, requires_grad=True)
        term = ours(given, batch and torch.tensor(index), measured if turn % 2 else None)
        term.backward()
        weights = values[index] / counts[index]
        assert_near([ours.center, ours.values], [center, values])
        assert_near([term, given.grad], [weights @ violations, weights])


def test_multipliers_match_coopers_pi_controller_without_a_prox():
    from cooper.optim import nuPI, nuPIInitType

    ours, theirs = Multipliers(3, 0.1, prox=None).double(), torch.zeros(3).double()
    controller = nuPI([theirs], 0.1, Kp=10, init_type=nuPIInitType.ZEROS, maximize=True)
    for theirs.grad in torch.randn(20, 3).double():
        controller.step()
        ours(theirs.grad)
        assert_near([ours.values], [theirs])


@pytest.mark.parametrize(
    "name, rate, model_rate",
    [("a limit", 0.5, 0.5), ("each row", 0.03, 0.02), ("the worst group", 0.2, 0.5)],
)
def test_training_with_multipliers_reaches_scipys_optimum(name, rate, model_rate):
    task = tasks.TASKS[name]()
    w = torch.zeros(task.weights, dtype=torch.float64, requires_grad=True)
    step = contenders.multipliers(task, w, None, torch.optim.SGD([w], model_rate), rate, 10)
    for _ in range(2000):
        step(torch.arange(task.rows))
    assert max(task.errors(w)) < 1e-4


@pytest.mark.parametrize("name", PROXES)
def test_resuming_is_bit_exact(name):
    unbroken = Constrained(name).run(range(3))
    resumed = Constrained(name)
    resumed.load_state_dict(through_file(unbroken.state_dict()))
    assert_identical(resumed.run(range(3, 7)).state_dict(), unbroken.run(range(3, 7)).state_dict())
    assert len(list(resumed.parameters())) == 2


def test_a_later_format_is_refused():
    multipliers = Multipliers(2)
    state = {**multipliers.state_dict(), "center": torch.ones(2), "format_version": torch.tensor(3)}
    with pytest.raises(ValueError, match="upgrade"):
        multipliers.load_state_dict(state)
    assert not multipliers.center.any()


@pytest.mark.parametrize("name", PROXES)
def test_non_finite_violations_no_grad_and_eval_mode_move_no_multiplier(name):
    multipliers, index = Constrained(name).run(range(2)).multipliers, torch.tensor([0, 1])
    before = copy.deepcopy(multipliers.state_dict())
    for bad in math.nan, math.inf, -math.inf:
        multipliers(torch.tensor([1, bad]), index)
    if name == "limits":
        assert multipliers(torch.ones(0), index[:0]) == 0
    with torch.no_grad():
        assert multipliers(torch.ones(2), index) == multipliers.values[:2].sum()
    multipliers.eval()(torch.ones(2), index)
    assert_identical(multipliers.state_dict(), before)


def test_a_weight_that_underflows_comes_back():
    multipliers = Multipliers(2, 100, prox=prox.EntropicSimplex())
    for losses in [3.0, 0.0], [0.0, 3.0]:
        multipliers(torch.tensor(losses))
    assert_near([multipliers.center], [[0.5, 0.5]], 1e-4)


def test_calls_accumulate_before_one_backward():
    multipliers, x = Multipliers(1, 1, optimism=0), torch.ones(1, requires_grad=True)
    (multipliers(x) + multipliers(x)).backward()
    assert x.grad == 1 + 2


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_low_precision_keeps_small_moves(dtype):
    multipliers, x = Multipliers(1, 1e-4, optimism=0), torch.ones(1, dtype=dtype).requires_grad_()
    multipliers.center.fill_(1.0001)
    scaler = torch.amp.GradScaler("cpu", 4.0)
    with torch.autocast("cpu", dtype):
        scaler.scale(multipliers.to(dtype)(x)).backward()
    assert multipliers.center.dtype == torch.float32
    assert_near([multipliers.center, x.grad], [[1.0002], [4]], 1e-6)


@pytest.mark.parametrize("name", PROXES)
def test_one_compiled_graph_serves_every_rate(name):
    torch.compiler.reset()
    graphs, eager, compiled = [], Constrained(name), Constrained(name)
    backend = torch._dynamo.lookup_backend("aot_eager")
    whole = torch.__version__ >= "2.7"  # before, the compiler cannot trace a subclass of list
    compiled.compile(fullgraph=whole, backend=lambda *graph: graphs.append(1) or backend(*graph))
    for turn in range(5):
        for model in eager, compiled:
            model.multipliers.lr = RATES.get(name, 0.1 / (turn + 1))
            model.run([turn])
    assert_near(compiled.state_dict().values(), eager.state_dict().values())
    assert len(graphs) <= 2 or not whole
    with pytest.raises(IndexError, match="index holds 9"):
        compiled(Constrained.batch(0)[0], torch.full((8,), 9))


def test_under_repeatable_it_moves_once_an_iteration():
    model, plain = Constrained("limits"), Constrained("limits")
    optimizer = tm.ClairvoyantEG(model.parameters(), 0.0, inner_steps=3)
    for turn in range(2):
        batch = Constrained.batch(turn)
        optimizer.step(tm.repeatable(lambda b=batch: model(*b).backward(), model))
        plain(*batch)
    assert_identical(model.state_dict(), plain.state_dict())


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_never_moves_it_twice(reentrant):
    model, (inputs, index) = Constrained("limits"), Constrained.batch(0)
    loss = checkpoint(model, inputs.requires_grad_(), index, use_reentrant=reentrant)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(RuntimeError, match="call it outside"):
        loss.backward()
    assert_identical(model.state_dict(), before)


@pytest.mark.filterwarnings("ignore")
def test_multipliers_in_lightning_follow_the_plain_loop():
    class Module(lightning.LightningModule):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

        def training_step(self, turn):
            return self.model(*Constrained.batch(turn))

    module = Module()
    module.model = Constrained("groups")
    lightning.Trainer(accelerator="cpu", max_steps=4, barebones=True).fit(module, iter(range(4)))
    assert_identical(module.model.state_dict(), Constrained("groups").run(range(4)).state_dict())


@pytest.mark.parametrize("batch", [3, 50])
@pytest.mark.parametrize("name", PROXES)
def test_multipliers_read_nothing_from_the_device(name, batch):
    """A fake tensor has no value to read."""
    multipliers = Multipliers(10, RATES.get(name, 0.1), prox=PROXES[name])
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        for key, buffer in multipliers.named_buffers():
            setattr(multipliers, key, mode.from_tensor(buffer))
        assert multipliers(torch.ones(batch), torch.ones(batch).long()).shape == ()
        multipliers.update(torch.ones(batch), torch.ones(batch).long())


@pytest.mark.parametrize(
    "arguments, message",
    [
        ([torch.ones(2)], "violations has shape"),
        ([torch.ones(3, 1)], "violations has shape"),
        ([[1.0, 2.0, 3.0]], "violations must be"),
        ([torch.ones(2), torch.ones(2)], "index must hold integers"),
        ([torch.ones(2), torch.tensor([True, False])], "index must hold integers"),
        ([torch.ones(2), torch.tensor([0, 3])], "index holds 3"),
        ([torch.ones(2), torch.tensor([0, -1])], "index holds -1"),
        ([torch.ones(2), torch.tensor([0])], "index has shape"),
        ([torch.ones(3), None, torch.ones(2)], "measured has shape"),
    ],
)
def test_bad_calls_change_nothing(arguments, message):
    multipliers = Multipliers(3)
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        multipliers(*arguments)
    assert not multipliers.values.any()


@pytest.mark.parametrize(
    "name, value",
    [
        ("size", 0),
        ("lr", -1),
        ("lr", "automatic"),
        ("optimism", math.nan),
        ("prox", prox.Simplex),
        ("prox", prox.Simplex(dim=1)),
        ("prox", prox.Box(torch.zeros(2), 1)),
        ("prox", nn.ReLU()),
    ],
)
def test_bad_arguments_are_refused_by_name(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        Multipliers(**{"size": 3, name: value})
