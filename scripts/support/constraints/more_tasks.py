"""Further tasks, on which `lr="auto"` is compared with fixed rates: convex ones, and networks."""

import math

import numpy as np
import torch
from sklearn import datasets
from torch import Tensor
from torch.nn.functional import cross_entropy, softplus

from torch_minmax import prox

from .tasks import DECAY, TASKS, Task, signed_rows, standardised

HIDDEN = 16


def _diabetes() -> tuple[Tensor, Tensor, Tensor]:
    """The features, the standardised progress of the disease, and the sex."""
    features, progress = datasets.load_diabetes(return_X_y=True, scaled=False)
    sex = torch.tensor(features[:, 1] - 1).long()
    return standardised(features), standardised(progress[:, None])[:, 0], sex


def equalities() -> Task:
    """Least squares, with a mean prediction of 0.5 for one sex and of −0.5 for the other."""
    inputs, targets, sex = _diabetes()

    def terms(w: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        predictions = inputs[rows] @ w
        objective = (predictions - targets[rows]).square().mean() + DECAY / 2 * w @ w
        return objective, predictions + sex[rows] - 0.5, sex[rows]

    return Task(terms, *inputs.shape, size=2, unit=0.5, prox=None)


def class_limits() -> Task:
    """The shortest weights for which each cultivar's cross-entropy is at most 0.2."""
    features, labels = datasets.load_wine(return_X_y=True)
    inputs, labels = standardised(features), torch.tensor(labels)

    def terms(w: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        losses = cross_entropy(inputs[rows] @ w.view(-1, 3), labels[rows], reduction="none")
        return w @ w / 2, losses - 0.2, labels[rows]

    return Task(terms, len(inputs), 3 * inputs.shape[1], size=3, unit=0.2)


def budget() -> Task:
    """Least squares, with the weights' squared norm at most 0.05."""
    inputs, targets, _ = _diabetes()

    def terms(w: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        objective = (inputs[rows] @ w - targets[rows]).square().mean()
        return objective, (w @ w - 0.05)[None], torch.zeros(1, dtype=torch.long)

    return Task(terms, *inputs.shape, size=1, unit=0.05)


def bounded_errors() -> Task:
    """The shortest weights that predict each iris's petal width to within 0.6 cm."""
    features = datasets.load_iris().data
    inputs, targets = standardised(features[:, :3]), torch.tensor(features[:, 3])

    def terms(w: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        violations = (inputs[rows] @ w - targets[rows]).square() - 0.36
        return len(rows) / len(inputs) * w @ w / 2, violations, rows

    return Task(terms, *inputs.shape, size=len(inputs), unit=0.36)


def worst_class() -> Task:
    """The largest cross-entropy among the three irises, by multiplicative weights."""
    features, labels = datasets.load_iris(return_X_y=True)
    inputs, labels = standardised(features), torch.tensor(labels)

    def terms(w: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        losses = cross_entropy(inputs[rows] @ w.view(-1, 3), labels[rows], reduction="none")
        return DECAY / 2 * w @ w, losses, labels[rows]

    return Task(terms, len(inputs), 15, size=3, prox=prox.EntropicSimplex(), worst_group=True)


def worst_tenth() -> Task:
    """The mean logistic loss of the tumours in the worst tenth: the conditional value at risk."""
    signed = signed_rows(*datasets.load_breast_cancer(return_X_y=True))
    count, tail = len(signed), len(signed) // 10
    capped = prox.BoxHyperplane(0, 1 / tail, torch.ones(count), 1)

    def terms(w: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return DECAY / 2 * w @ w, softplus(-signed[rows] @ w), rows

    return Task(terms, *signed.shape, size=count, prox=capped, worst_group=True, tail=tail)


def _network_task(inputs: Tensor, outputs: int, terms_of: object, **details: object) -> Task:
    """A task for a network with one hidden layer. `terms_of` gets the scores and the rows."""
    split = inputs.shape[1] * HIDDEN

    def terms(w: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        hidden = (inputs[rows] @ w[:split].view(-1, HIDDEN)).tanh()
        objective, violations, index = terms_of(hidden @ w[split:].view(HIDDEN, -1), rows)
        return objective + DECAY / 2 * w @ w, violations, index

    def start(seed: int) -> Tensor:
        random = torch.Generator().manual_seed(seed)
        noise = torch.randn(split + HIDDEN * outputs, generator=random, dtype=torch.float64)
        return noise / math.sqrt(inputs.shape[1] + HIDDEN)

    return Task(terms, len(inputs), split + HIDDEN * outputs, start=start, **details)


def network_limit() -> Task:
    """The loss on slowly progressing patients, with that on the others at most 0.2."""
    inputs, targets, _ = _diabetes()
    fast = targets > targets.median()

    def terms(scores: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        violations = softplus(-scores[fast[rows], 0]) - 0.2
        index = torch.zeros(len(violations), dtype=torch.long)
        return softplus(scores[~fast[rows], 0]).mean(), violations, index

    return _network_task(inputs, 1, terms, size=1, unit=0.2)


def _digits() -> tuple[Tensor, Tensor]:
    features, labels = datasets.load_digits(return_X_y=True)
    return torch.tensor(np.c_[features / 16, np.ones(len(features))]), torch.tensor(labels)


def network_class_limits() -> Task:
    """The mean cross-entropy on 8 × 8 digits, with that of each digit at most 0.2."""
    inputs, labels = _digits()

    def terms(scores: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        losses = cross_entropy(scores, labels[rows], reduction="none")
        return losses.mean(), losses - 0.2, labels[rows]

    return _network_task(inputs, 10, terms, size=10, unit=0.2)


def network_worst_class() -> Task:
    """The largest cross-entropy among the ten digits."""
    inputs, labels = _digits()

    def terms(scores: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        losses = cross_entropy(scores, labels[rows], reduction="none")
        return scores.new_zeros(()), losses, labels[rows]

    return _network_task(inputs, 10, terms, size=10, prox=prox.Simplex(), worst_group=True)


# The constants of the automatic rate were chosen on the first set alone.
TUNED_ON = {
    **TASKS,
    "two equalities": equalities,
    "a limit for each class": class_limits,
    "network: a limit": network_limit,
    "network: the worst digit": network_worst_class,
}
HELD_OUT = {
    "a budget on the weights": budget,
    "a bound on each error": bounded_errors,
    "the worst class, entropic": worst_class,
    "the worst tenth": worst_tenth,
    "network: a limit for each digit": network_class_limits,
}
