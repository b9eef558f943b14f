"""`IterateAverage` among what programs do around it: saving, exporting, wrapping and going back."""

import copy
import math
import pickle
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune

import torch_minmax as tm
from cases import assert_identical, assert_near, through_file

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::FutureWarning")
ROWS = torch.linspace(-2, 2, 24).view(8, 3).sin()
METHODS = pytest.mark.parametrize("method", [tm.ExtraAdam, tm.OptimisticGDA, torch.optim.Adam])


class Run:
    def __init__(self, method=tm.OptimisticAdam, prepare=lambda model: model, whole=True):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 3))
        given = prepare(self.model)
        self.optimizer = method(self.model.parameters(), lr=0.05)
        self.average = tm.IterateAverage(self.optimizer, 0.9, params=given if whole else None)

    def train(self, steps, target=lambda: ROWS.cos()):
        for _ in range(steps):
            self.optimizer.zero_grad()
            (self.model(ROWS) - target()).square().mean().backward()
            self.optimizer.step()
        return self

    def parts(self):
        return self.model, self.optimizer, self.average

    def save(self):
        return through_file([part.state_dict() for part in self.parts()])

    def load(self, saved, order=(0, 1, 2)):
        for index in order:
            self.parts()[index].load_state_dict(copy.deepcopy(saved[index]))
        return self

    def served(self):
        return self.average.copy_of(self.model).state_dict()


@METHODS
def test_saving_the_run_inside_applied_warns_and_saving_the_model_does_not(method):
    run = Run(method).train(4)
    with run.average.applied():
        run.model.state_dict()
        for save in run.optimizer.state_dict, run.average.state_dict, lambda: pickle.dumps(run):
            with pytest.warns(RuntimeWarning, match="lack the trained weights") as caught:
                saved = save()
            assert caught[0].filename == __file__
    pickle.loads(saved).train(1).save()
    run.save()


def test_a_module_that_holds_its_average_is_copied_without_a_warning():
    run = Run().train(2)
    run.model.average = run.average
    assert not torch.equal(run.served()["0.weight"], run.model[0].weight)


@METHODS
def test_the_average_as_a_teacher_between_forward_and_backward(method):
    swapped, copied = Run(method), Run(method)

    def target():
        with torch.no_grad(), swapped.average.applied():
            return swapped.model(2 * ROWS)

    swapped.train(6, target)
    for _ in range(6):
        teacher = copied.average.copy_of(copied.model)
        copied.train(1, lambda teacher=teacher: teacher(2 * ROWS).detach())
    assert_identical(swapped.save(), copied.save())


@pytest.mark.parametrize("can_set_versions", [True, False])
def test_no_backward_pass_reads_the_weights_from_the_other_side_of_applied(can_set_versions):
    run = Run().train(3)
    before = run.model(ROWS).sum()
    setter = torch._C._autograd._unsafe_set_version_counter if can_set_versions else None
    with mock.patch.object(torch._C._autograd, "_unsafe_set_version_counter", setter):
        with run.average.applied():
            inside = run.model(ROWS).sum()
            with pytest.raises(RuntimeError, match="inplace"):
                before.backward()
        run.train(1)
        with pytest.raises(RuntimeError, match="inplace"):
            inside.backward()


PARAMETRISATIONS = {
    "weight_norm": (nn.utils.weight_norm, nn.utils.remove_weight_norm),
    "spectral_norm": (nn.utils.spectral_norm, nn.utils.remove_spectral_norm),
    "prune": (lambda m: prune.l1_unstructured(m, "weight", 4), lambda m: prune.remove(m, "weight")),
    **{
        f"parametrizations.{add.__name__}": (
            add,
            lambda layer: parametrize.remove_parametrizations(layer, "weight"),
        )
        for add in (parametrizations.weight_norm, parametrizations.spectral_norm)
    },
}


def parametrised(name, **options):
    add, remove = PARAMETRISATIONS[name]
    return Run(prepare=lambda model: add(model[3]) and model, **options), remove


@pytest.mark.parametrize("name", PARAMETRISATIONS)
def test_a_parametrisation_is_removed_from_the_copy_and_not_from_the_model(name):
    run, remove = parametrised(name)
    run.train(6)
    exported, kept = (run.average.copy_of(run.model).eval() for _ in range(2))
    remove(exported[3])
    assert_near([exported(ROWS)], [kept(ROWS)], 1e-6)
    resumed = parametrised(name)[0].load(run.train(1).save())
    remove(resumed.model[3])
    with pytest.raises(RuntimeError, match="'3.weight'.*copy_of first"):
        resumed.served()
    with pytest.warns(RuntimeWarning, match="as it was before"):
        resumed.average.state_dict()
    with pytest.warns(RuntimeWarning, match="starts anew"):
        resumed.train(1)
    assert_identical(resumed.served()["3.weight"], resumed.model[3].weight.detach())


@pytest.mark.parametrize("name", PARAMETRISATIONS)
def test_a_parametrisation_can_be_removed_inside_applied(name):
    run, remove = parametrised(name)
    before = run.train(3).model[0].weight.clone()
    with run.average.applied():
        remove(run.model[3])
    assert torch.equal(run.model[0].weight, before)


def test_a_change_of_parametrisation_that_keeps_the_parameter_keeps_its_average():
    run = Run().train(4)
    expected = run.served()["3.weight"]
    parametrize.register_parametrization(run.model[3], "weight", nn.Tanh())
    assert_near([run.average.copy_of(run.model)[3].weight], [expected.tanh()], 1e-6)
    expected = run.train(1).served()["3.parametrizations.weight.original"]
    parametrize.remove_parametrizations(run.model[3], "weight", leave_parametrized=False)
    assert_identical(run.served()["3.weight"], expected)
    nn.utils.weight_norm(run.train(1).model[3])
    with pytest.raises(RuntimeError, match="removed or added"):
        run.served()


def test_a_removed_weight_norm_is_noticed_without_the_module_too():
    run, remove = parametrised("weight_norm", whole=False)
    remove(run.train(3).model[3])
    run.model[1] = nn.Identity()  # Its statistics have a warning of their own.
    with pytest.warns(RuntimeWarning, match="remove it from the copy"):
        run.served()


def wrapped_inside(model):
    model[1] = Wrapper(model[1])
    return model


class Wrapper(nn.Module):
    """Holds a module under the name that DDP uses."""

    def __init__(self, module):
        super().__init__()
        self.module = module

    def forward(self, rows):
        return self.module(rows)


WRAPPERS = [Wrapper, wrapped_inside, lambda model: torch.compile(Wrapper(model), backend="eager")]


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_the_state_loads_with_and_without_wrappers(wrap):
    plain, wrapped = Run().train(4), Run(prepare=wrap).train(4)

    def values(run):
        return [value for value in run.served().values() if value.is_floating_point()]

    for source, target in (plain, Run(prepare=wrap)), (wrapped, Run()):
        target.average.load_state_dict(source.average.state_dict())
        assert_identical(values(target), values(plain))


def test_a_layer_that_is_wrapped_in_mid_run_keeps_the_average_of_its_statistics():
    run = Run().train(3)
    wrapped_inside(run.model)
    assert_identical(*(list(each.served().values()) for each in (run.train(2), Run().train(5))))


@pytest.mark.parametrize("method", [tm.ExtraAdam, tm.OptimisticGDA, torch.optim.SGD])
@pytest.mark.parametrize("done", [0, 4])
def test_steps_that_are_taken_back_need_a_reset_or_the_averages_own_state(method, done):
    def after_a_search(order):
        run = Run(method).train(done)
        start = run.save()
        return run.train(4).load(start, order)

    for use in Run.served, lambda run: run.train(1):
        with pytest.warns(RuntimeWarning, match=r"reset\(\)"):
            use(after_a_search((0, 1)))
    expected = Run(method).train(done + 4).save()
    for order in (0, 1, 2), (2, 1, 0):
        assert_identical(after_a_search(order).train(4).save(), expected)
    forgetful, fresh = after_a_search((0, 1)), Run(method).train(done)
    forgetful.average.reset()
    assert_identical(forgetful.served(), forgetful.model.state_dict())
    fresh.average = tm.IterateAverage(fresh.optimizer, 0.9, params=fresh.model)
    assert_identical(forgetful.train(4).served(), fresh.train(4).served())


@METHODS
def test_an_optimizer_may_reload_its_present_state(method):
    run = Run(method).train(4)
    assert_identical(run.load(run.save(), [1]).train(2).save(), Run(method).train(6).save())


def test_lookahead_warns_of_steps_that_were_taken_back():
    run = Run()
    start, lookahead = run.save(), tm.Lookahead(run.optimizer)
    run.train(1), lookahead.step()
    with pytest.warns(RuntimeWarning, match="build a new Lookahead"):
        run.load(start).train(1), lookahead.step()
    run.load(start), lookahead.load_state_dict(lookahead.state_dict())
    run.train(1), lookahead.step()


def test_a_nan_in_the_average_is_reported_and_reset_removes_it(device):
    x = torch.zeros(2, device=device)
    optimizer = torch.optim.SGD([x], lr=1.0)
    average = tm.IterateAverage(optimizer)

    def steps(*gradients):
        for gradient in gradients:
            x.grad = torch.full_like(x, gradient)
            optimizer.step()
        with average.applied():
            return x[0].item()

    assert math.isnan(steps(1, math.nan))
    x.zero_()
    with pytest.warns(RuntimeWarning, match=r"NaN.*reset\(\)"):
        steps(1, 1)
    average.reset()
    assert steps(1, 1) == -3.5
