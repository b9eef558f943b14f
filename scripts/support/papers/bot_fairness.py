"""Boţ, Csetnek and Sedlmayer (2023), §5.3: Tables 4 and 5, the minimax-fair classifier."""

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor
from tqdm import tqdm

from fair_classifier import FairClassifier
from support.reporting import table

from . import uci
from .common import Setup

CHECKPOINTS = (100, 500, 1000)
# For each table: the feature, its thresholds, and the paper's accuracy at k = 1000 for each group,
# with and without fairness.
PAPER = {
    4: (1, [1], {"S1": (95.78, 95.78), "S2": (81.15, 80.28), "Overall": (85.93, 85.19)}),
    5: (
        0,
        [50, 60],
        {
            "A1": (88.71, 85.53),
            "A2": (83.84, 82.97),
            "A3": (86.93, 86.93),
            "Overall": (86.67, 85.19),
        },
    ),
}


def least_worst_loss(model: FairClassifier) -> float:
    """The optimum of the linear program in (x, slacks, worst loss)."""
    signed, shares = model.signed.numpy(), model.shares.numpy()
    (rows, columns), groups = signed.shape, shares.shape[1]
    constraints = np.block(
        [
            [-signed, -np.eye(rows), np.zeros((rows, 1))],
            [np.zeros((groups, columns)), shares.T, -np.ones((groups, 1))],
        ]
    )
    bounds = [(None, None)] * columns + [(0, None)] * (rows + 1)
    cost, limits = np.r_[np.zeros(columns + rows), 1], np.r_[-np.ones(rows), np.zeros(groups)]
    return linprog(cost, constraints, limits, bounds=bounds).fun


def _accuracies(signed: Tensor, groups: Tensor, x: Tensor) -> list[Tensor]:
    correct = 100.0 * (signed @ x > 0)
    return [*(correct[groups == group].mean() for group in groups.unique()), correct.mean()]


def fairness_table(number: int, setup: Setup) -> str:
    column, thresholds, published = PAPER[number]
    raw, labels = uci.read(setup.uci, "Heart disease")
    groups = torch.bucketize(raw[:, column].contiguous(), torch.tensor(thresholds), right=True)
    features, marks = uci.standardised(raw), [setup.count(k) for k in CHECKPOINTS]
    scores, excess = [], []
    for rows in tqdm(uci.splits(len(labels), 5), desc="splits", leave=False):
        tested = FairClassifier.signed_rows(features[~rows], labels[~rows]), groups[~rows]
        for grouping in groups * 0, groups:
            model = FairClassifier(features[rows], labels[rows], grouping[rows])
            for iterations in np.diff([0, *marks]):
                scores.append(_accuracies(*tested, model.train(iterations).x))
        excess.append(model.group_losses().max().item() - least_worst_loss(model))

    by_split = torch.tensor(scores).view(5, 2, len(marks), -1)
    mean, spread = by_split.mean(0), by_split.std(0)
    lines = [
        [name, ("without", "with")[fair]]
        + [f"{mean[fair, k, index]:.2f} ± {spread[fair, k, index]:.1f}" for k in range(len(marks))]
        + [f"{paper[1 - fair]:.2f}"]
        for index, (name, paper) in enumerate(published.items())
        for fair in (1, 0)
    ]
    result = table(["Group", "Fairness", *(f"k = {k}" for k in marks), "Paper"], lines)
    return f"{result}\nWorst group's training loss above the LP optimum: at most {max(excess):.1e}"
