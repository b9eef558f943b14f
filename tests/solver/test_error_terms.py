"""The three terms of the relative KKT error, on points that are worked by hand."""

import pytest
import torch

from torch_minmax import prox
from torch_minmax.solver._model.problem import Problem
from torch_minmax.solver._stopping.error_terms import (
    ProxStep,
    costly_weight,
    misplacement,
    stationarity,
)
from torch_minmax.solver._stopping.kkt_error import ErrorScales


def errors_at(operator, z, field, terms):
    """Return each term's entries, and check that the KKT error is the largest of them."""
    z, field, terms = (torch.tensor(each, dtype=torch.float64) for each in (z, field, terms))
    group = {"params": [z.clone().requires_grad_()], "prox": operator, "maximize": False}
    problem = Problem([group], lambda: None)
    step = ProxStep(problem, z, field, terms)
    errors = {term: term(step).tolist() for term in (stationarity, misplacement, costly_weight)}
    assert ErrorScales(terms).kkt_error(problem, z, field) == max(map(max, errors.values()))
    return errors


def test_stationarity_of_free_blocked_and_nearly_blocked_coordinates():
    """The third has t = 0.9/10, so it would move by 0.45, but its bound stops it after 0.1."""
    errors = errors_at(prox.Box(0, 1), [0.5, 1, 0.9], [0.2, -3, -5], [10, 10, 10])
    assert errors[stationarity] == pytest.approx([0.2 / 10, 0, 0.1 / 0.09 / 10])


def test_stationarity_on_a_simplex_ignores_an_offset_and_an_unplayed_move():
    """Without its offset F is (1, −1, 500). With z̄ = 0.5 and s̄ = 10, each move is 0.05."""
    errors = errors_at(prox.Simplex(), [0.5, 0.5, 0], [1001, 999, 1500], [10, 10, 10])
    assert errors[stationarity] == pytest.approx([0.1, 0.1, 0])


def test_misplacement_of_a_small_entry_of_a_large_block():
    """The step takes all of the second entry away, which is 1e-9 of its block but all of itself."""
    errors = errors_at(prox.L1Ball(1), [1 - 1e-9, 1e-9], [-1, 0.5], [1, 1])
    assert max(errors[stationarity]) < 1e-8
    assert errors[misplacement] == pytest.approx([0, 1e-8**0.5], abs=1e-9)


def test_a_tiny_weight_on_a_costly_move():
    """The weight 1e-16 costs 1e-16 · 1e15, against z̄ · s̄ = 0.5 · 2."""
    errors = errors_at(prox.Simplex(), [0.5, 0.5, 1e-16], [0, 0, 1e15], [2, 2, 2])
    assert max(errors[stationarity] + errors[misplacement]) < 1e-12
    assert errors[costly_weight] == pytest.approx([0, 0, 0.1])
