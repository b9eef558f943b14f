"""Learn a support vector machine and the mixture of its kernels together, with OGAProx.

    min over x in the simplex, max over 0 ≤ y ≤ 1 with ⟨labels, y⟩ = 0, of
    Σy − ½ Σᵢ xᵢ·yᵀMᵢy + (μ/2)‖x‖² − (ν/2)‖y‖²

This is §5.2 of Boţ, Csetnek and Sedlmayer (2023). The data are the Wisconsin diagnostic breast
cancer set (Wolberg, Street and Mangasarian), as scikit-learn ships it.
"""

import math

import torch
from torch import Tensor

import torch_minmax
from extras import require
from torch_minmax import prox, stepsizes

KERNELS = ("polynomial", "Gaussian", "linear")


class MultiKernelSVM:
    """`training` marks the rows to learn from. A leading dimension holds several splits at once."""

    def __init__(
        self, features: Tensor, labels: Tensor, training: Tensor, mu: float = 0, nu: float = 0
    ) -> None:
        self.labels, self.training, self.mu, self.nu = labels, training, mu, nu
        inner = features @ features.T
        distances = torch.cdist(features, features)
        kernels = torch.stack([(1 + inner) ** 2, torch.exp(-5 * distances**2), inner])
        signs = labels / kernels.diagonal(dim1=1, dim2=2).sqrt()  # also scales to a unit diagonal
        self.matrices = len(kernels) * kernels * signs[:, :, None] * signs[:, None, :]

        splits = training.reshape(-1, len(labels))
        self.l_yy = max(
            torch.linalg.eigvalsh(self.matrices[:, rows][:, :, rows]).max().item()
            for rows in splits
        )
        self.l_yx = math.sqrt(len(kernels) * splits.sum(1).max()) * self.l_yy

        # A test row has the upper bound 0, so it never becomes a support vector.
        dual_set = prox.BoxHyperplane(0, training, labels.expand(training.shape), 0, dim=-1)
        self.prox_x, self.prox_y = prox.SquaredL2(mu, prox.Simplex()), prox.SquaredL2(nu, dual_set)

    def start(self) -> tuple[Tensor, Tensor]:
        x = self.labels.new_full((*self.training.shape[:-1], len(KERNELS)), 1 / len(KERNELS))
        return x, self.labels.new_zeros(self.training.shape, requires_grad=True)

    def _products(self, y: Tensor) -> Tensor:
        """Mᵢy for each kernel i."""
        return (y @ self.matrices.flatten(0, 1).T).unflatten(-1, (len(KERNELS), -1))

    def margins(self, y: Tensor) -> Tensor:
        """½·yᵀMᵢy for each kernel i."""
        return (self._products(y) * y[..., None, :]).sum(-1) / 2

    def coupling(self, x: Tensor, y: Tensor) -> Tensor:
        """The objective without the two squared norms, which the proxes take."""
        return y.sum() - (x * self.margins(y)).sum()

    def coupling_prox(self, xs: list[Tensor], ys: list[Tensor], tau: float) -> list[Tensor]:
        return [self.prox_x(xs[0] + tau * self.margins(ys[0]), tau)]

    def optimizer(
        self, x: Tensor, y: Tensor, steps: stepsizes.OGAProxSteps, coupling_prox=None
    ) -> torch_minmax.OGAProx:
        return torch_minmax.OGAProx(
            [{"params": [x]}, {"params": [y], "lr": steps.sigma, "maximize": True}],
            lr=steps.tau,
            coupling_prox=coupling_prox or self.coupling_prox,
            theta=steps.theta,
            strong_concavity=steps.strong_concavity,
            prox=self.prox_y,
        )

    @torch.no_grad()
    def test_accuracy(self, x: Tensor, y: Tensor) -> Tensor:
        scores = self.labels * (x[..., None] * self._products(y)).sum(-2)
        # Each support vector strictly inside the box gives the intercept; take their mean.
        inside = (y > 1e-9) & (y < 1 - 1e-9)
        intercepts = (self.labels * (1 - self.nu * y) - scores) * inside
        scores += intercepts.sum(-1, True) / inside.sum(-1, True).clamp_min(1)
        return ((scores * self.labels > 0) & ~self.training).sum(-1) / (~self.training).sum(-1)


def main() -> None:
    require("sklearn")
    from sklearn.datasets import load_breast_cancer

    features, classes = map(torch.tensor, load_breast_cancer(return_X_y=True))
    features = (features - features.mean(0)) / features.std(0)
    torch.manual_seed(0)
    svm = MultiKernelSVM(features, 2 * classes.double() - 1, torch.rand(len(classes)) < 0.8, nu=0.5)

    x, y = svm.start()
    optimizer = svm.optimizer(x, y, stepsizes.ogaprox(svm.l_yx, svm.l_yy, nu=svm.nu))
    for iteration in range(1, 1001):
        optimizer.zero_grad()
        svm.coupling(x, y).backward()
        optimizer.step()
        if iteration % 250 == 0:
            weights = ", ".join(f"{name} {w:.3f}" for name, w in zip(KERNELS, x, strict=True))
            print(f"{iteration:4}: test accuracy {svm.test_accuracy(x, y):.1%}; {weights}")


if __name__ == "__main__":
    main()
