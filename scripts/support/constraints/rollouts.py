"""A policy under a cost limit, whose multiplier moves once a rollout, and four ways to move it.

The policy is a Gaussian over 8 actions with a learned mean. The reward is linear in the action, and
the cost is its squared length, so the best policy is known. NumPy keeps a run under 0.1 seconds.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from torch_minmax import Multipliers

# From a rollout's violation to the multiplier that the policy then trains with.
Update = Callable[[float], float]
SLOPES, DEVIATION, LIMIT = np.linspace(0.2, 1, 8), 0.3, 4.0
ROLLOUTS, EPISODES, EPOCHS, JUDGED = 120, 256, 6, 20


class Adam:
    """Returns the step for each gradient that it is called with."""

    def __init__(self, lr: float, betas: tuple[float, float], eps: float) -> None:
        self._lr, self._betas, self._eps = lr, betas, eps
        self._mean = self._square = self._count = 0

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        first, second = self._betas
        self._count += 1
        self._mean += (1 - first) * (gradient - self._mean)
        self._square += (1 - second) * (gradient**2 - self._square)
        size = np.sqrt(self._square / (1 - second**self._count)) + self._eps
        return self._lr * self._mean / (1 - first**self._count) / size


def error(update: Update, reward_unit: float, cost_unit: float, seed: int) -> float:
    """Return the larger of the cost's excess and the reward's shortfall at the end, as a share."""
    random, adam = np.random.default_rng(seed), Adam(0.01, (0.5, 0.99), 1e-12)
    mean, outcomes = np.zeros(len(SLOPES)), []
    for _ in range(ROLLOUTS):
        noise = DEVIATION * random.standard_normal((EPISODES, len(mean)))
        actions = mean + noise
        rewards, costs = actions @ SLOPES, (actions**2).sum(1)
        outcomes.append((rewards.mean(), costs.mean()))
        price = update(cost_unit * (costs.mean() - LIMIT))
        advantages = reward_unit * rewards - price * cost_unit * costs
        advantages -= advantages.mean()
        for _ in range(EPOCHS):  # Each is a step of the importance-weighted policy gradient.
            offsets = actions - mean
            ratios = np.exp((noise**2 - offsets**2).sum(1) / (2 * DEVIATION**2))
            mean = mean + adam((ratios * advantages) @ offsets / (EPISODES * DEVIATION**2))
    reward, cost = np.mean(outcomes[-JUDGED:], 0)
    best = np.linalg.norm(SLOPES) * np.sqrt(LIMIT - len(mean) * DEVIATION**2)
    return float(max(cost / LIMIT - 1, 1 - reward / best))


def multipliers(lr: float | str) -> Update:
    multiplier = Multipliers(1, lr)

    def update(violation: float) -> float:
        multiplier.update(violation)
        return multiplier.values.item()

    return update


def adam_on_a_softplus(lr: float, start: float) -> Update:
    adam, raw = Adam(lr, (0.9, 0.999), 1e-8), np.log(np.expm1(start))

    def update(violation: float) -> float:
        nonlocal raw
        raw += adam(violation * np.exp(-np.logaddexp(0, -raw)))
        return np.logaddexp(0, raw)

    return update


def pid(proportional: float, integral: float, derivative: float) -> Update:
    """The controller of Stooke, Achiam and Abbeel (2020), whose derivative sees only rises."""
    total, last = 0.0, np.inf

    def update(violation: float) -> float:
        nonlocal total, last
        total, rise, last = max(total + violation, 0), max(violation - last, 0), violation
        return max(proportional * violation + integral * total + derivative * rise, 0)

    return update


_RATES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
# For each way to move the multiplier: what builds it, and the settings among which it is tuned.
UPDATES = {
    '`Multipliers`, `lr="auto"`': (multipliers, [("auto",)]),
    "`Multipliers`, a fixed rate": (multipliers, list(product(_RATES))),
    "Adam on a softplus": (adam_on_a_softplus, list(product(_RATES, (0.1, 0.3, 1.0)))),
    "a PID controller": (pid, list(product((0.03, 0.1, 0.3, 1.0), _RATES[1:5], (0.0, 0.3)))),
}
