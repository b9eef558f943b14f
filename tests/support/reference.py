"""The update rules in NumPy, one tensor at a time, written from the formulas and nothing else."""

import numpy as np


def softmax(logits):
    weights = np.exp(logits - logits.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


class Player:
    """One tensor with its settings and its history."""

    def __init__(self, value, lr, **options):
        self.z = np.array(value)
        self.lr = lr
        self.options = options
        self.iterate = self.previous = self.center = None
        self.velocity = self.mean = self.square = self.peak = 0.0
        self.count = 0
        self.scale, self.is_later = 1.0, False

    def direction(self, gradient):
        get = self.options.get
        field = -gradient if get("maximize") else gradient
        decay = get("weight_decay", 0) * self.z
        if get("decoupled_weight_decay"):
            return self.adam(field) + decay
        if "betas" in self.options:
            return self.adam(field + decay)
        if get("normalize"):
            self.normalize(np.sum(np.abs(field + decay) ** 2) / max(field.size, 1))
        self.velocity = get("momentum", 0) * self.velocity + field + decay
        return self.velocity

    def normalize(self, square):
        """Set the divisor of the step size. Zeros before the first gradient do not count."""
        if not self.is_later and (self.count or square):
            self.count += 1
            self.square += max(0.01, 1 / self.count) * (square - self.square)
            self.peak = max(self.peak, self.square)
        self.scale = np.sqrt(square if square > 100 * self.peak else self.peak) or np.inf

    def adam(self, field):
        beta1, beta2 = self.options["betas"]
        self.count += 1
        self.mean = beta1 * self.mean + (1 - beta1) * field
        self.square = beta2 * self.square + (1 - beta2) * field**2
        self.peak = np.maximum(self.peak, self.square)
        square = self.peak if self.options.get("amsgrad") else self.square
        scale = np.sqrt(square / (1 - beta2**self.count)) + self.options.get("eps", 1e-8)
        return self.mean / (1 - beta1**self.count) / scale

    def move(self, z, d, lr):
        prox, lr = self.options.get("prox"), lr / self.scale
        if prox == "entropic":
            return softmax(np.log(z) - lr * d)
        return z - lr * d if prox is None else prox(z - lr * d, lr)

    def look_ahead(self, gradient, origin, scale=1.0):
        if self.iterate is None:
            self.iterate, self.is_later = self.z, False
        start = self.iterate if origin == "iterate" else self.z
        if gradient is None:
            self.z, self.is_later = start, self.is_later and origin == "here"
        else:
            self.z = self.move(start, self.direction(gradient), scale * self.lr)
            self.is_later = True

    def optimistic_step(self, gradient):
        d, omega = self.direction(gradient), self.options.get("optimism", 1.0)
        if self.options.get("prox") is None:
            previous = d if self.previous is None else self.previous
            self.z = self.z - self.lr / self.scale * ((1 + omega) * d - omega * previous)
            self.previous = d
        elif omega == 0:
            self.z = self.move(self.z, d, self.lr)
        elif self.center is None:
            self.center, self.z = self.z, self.move(self.z, d, self.lr)
        else:
            self.center = self.move(self.center, d, self.lr)
            self.z = self.move(self.center, d, omega * self.lr)

    def edit(self, value):
        """Someone sets the parameter. The center goes along; a saved iterate stays."""
        if self.center is not None:
            entropic = self.options["prox"] == "entropic"
            self.center = self.center * value / self.z if entropic else self.center + value - self.z
        self.z = value


class Reference:
    def __init__(self, scheme, players, inner_steps=10):
        self.scheme, self.players, self.stage = scheme, players, 0
        self.stages = {"optimistic": 1, "extra": 2, "clairvoyant": inner_steps}[scheme]

    def points(self):
        return [player.z for player in self.players]

    def extrapolation(self, gradients):
        for player, gradient in zip(self.players, gradients, strict=True):
            player.look_ahead(gradient, "here")
        self.stage = 1

    def step(self, gradients):
        if self.scheme == "extra" and self.stage == 0:
            return self.extrapolation(gradients)
        for player, gradient in zip(self.players, gradients, strict=True):
            if self.scheme != "optimistic":
                player.look_ahead(gradient, "iterate", player.options.get("update_scale", 1.0))
            elif gradient is not None:
                player.optimistic_step(gradient)
        self.stage = (self.stage + 1) % self.stages
        if self.stage == 0:
            for player in self.players:
                player.iterate = None

    def abandon(self):
        for player in self.players:
            if player.iterate is not None:
                player.z, player.iterate = player.iterate, None
        self.stage = 0
