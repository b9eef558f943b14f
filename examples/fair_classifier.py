"""Train a linear classifier whose worst group does as well as possible, with OGAProx.

    min over x, max over y in the simplex, of Σᵢ yᵢ·(mean hinge loss of group i)

The hinge has no gradient at its kink, so x takes an exact proximal step. This is §5.3 of Boţ,
Csetnek and Sedlmayer (2023). The data are the diabetes study of Efron, Hastie, Johnstone and
Tibshirani (2004), as scikit-learn ships it; the groups are by age.
"""

import torch
from torch import Tensor

import torch_minmax
from extras import require
from torch_minmax import prox


class FairClassifier:
    """`groups` numbers each row's group from 0. The last weight of x is the intercept."""

    def __init__(self, features: Tensor, labels: Tensor, groups: Tensor, tau: float = 0.5) -> None:
        import clarabel
        from scipy import sparse

        self.signed = self.signed_rows(features, labels)
        members = torch.nn.functional.one_hot(groups).to(features)
        self.shares = members / members.sum(0)
        rows, columns = self.signed.shape
        self.x = features.new_zeros(columns)
        self.y = features.new_full(members.shape[1:], 1 / members.shape[1], requires_grad=True)

        # The prox is a quadratic program in (u, slack), with slack ≥ 0 and slack ≥ 1 − signed·u.
        slack, settings = -sparse.eye(rows), clarabel.DefaultSettings()
        settings.verbose = False
        self._program = clarabel.DefaultSolver(
            sparse.diags([1.0] * columns + [0.0] * rows, format="csc"),
            [0.0] * columns + [1.0 / rows] * rows,
            sparse.bmat([[None, slack], [-self.signed.numpy(), slack]], format="csc"),
            [0.0] * rows + [-1.0] * rows,
            [clarabel.NonnegativeConeT(2 * rows)],
            settings,
        )

        # The paper bounds L by this matrix's Frobenius norm; its spectral norm is a bound too.
        l_yx = torch.linalg.matrix_norm(self.shares.sum(1, True).sqrt() * self.signed, 2).item()
        sigma = 0.99 / (tau * l_yx**2)  # the paper's condition is τ·σ·L² < 1
        players = [{"params": [self.x]}, {"params": [self.y], "lr": sigma, "maximize": True}]
        self.optimizer = torch_minmax.OGAProx(
            players, lr=tau, coupling_prox=self.hinge_prox, prox=prox.Simplex()
        )

    @staticmethod
    def signed_rows(features: Tensor, labels: Tensor) -> Tensor:
        """A row is classified correctly if its product with x is positive."""
        return labels[:, None] * torch.nn.functional.pad(features, (0, 1), value=1.0)

    def group_losses(self) -> Tensor:
        return (1 - self.signed @ self.x).relu() @ self.shares

    def hinge_prox(self, xs: list[Tensor], ys: list[Tensor], tau: float) -> list[Tensor]:
        self._program.update(q=torch.cat([-xs[0], tau * self.shares @ ys[0]]).numpy())
        return [xs[0].new_tensor(self._program.solve().x[: len(xs[0])])]

    def train(self, iterations: int) -> "FairClassifier":
        for _ in range(iterations):
            self.optimizer.zero_grad()
            (self.y @ self.group_losses()).backward()
            self.optimizer.step()
        return self


def main() -> None:
    require("clarabel", "scipy", "sklearn")
    from sklearn.datasets import load_diabetes

    features, progression = map(torch.tensor, load_diabetes(return_X_y=True, scaled=False))
    labels = 2 * (progression > progression.median()).double() - 1
    ages = torch.bucketize(features[:, 0].contiguous(), torch.tensor([40, 55]), right=True)
    features = (features - features.mean(0)) / features.std(0)

    fair = FairClassifier(features, labels, ages, tau=2.0).train(1000)
    plain = FairClassifier(features, labels, torch.zeros_like(ages)).train(100)
    print("hinge loss by age   <40   40–54   ≥55")
    for name, x in ("least mean loss", plain.x), ("minimax fair", fair.x):
        losses = (1 - fair.signed @ x).relu() @ fair.shares
        print(f"{name:17}", *(f"{loss:.4f}" for loss in losses))


if __name__ == "__main__":
    main()
