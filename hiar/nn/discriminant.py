"""Ridge-penalised linear discriminant analysis, for the readouts of training and of adapting."""

import torch
from torch import Tensor


class Discriminant:
    """Factorises the covariance of some examples once, so that each fit to other labels costs little.

    Args:
        x: `(example, feature)`, centred.
        penalty: Is added to the diagonal of the covariance.
    """

    def __init__(self, x: Tensor, penalty: float | Tensor) -> None:
        self.x, self._penalty = x, penalty
        self._is_wide = len(x) < x.shape[1]  # the smaller of the two Gram matrices is factorised
        gram = (x @ x.T if self._is_wide else x.T @ x).div_(len(x))
        gram.diagonal().add_(penalty)
        self._factor = torch.linalg.cholesky(gram)

    def regress(self, targets: Tensor) -> Tensor:
        """The `(feature, output)` weights of ridge regression on `(example, output)` targets."""
        if self._is_wide:
            return self.x.T @ torch.cholesky_solve(targets, self._factor) / len(self.x)
        return torch.cholesky_solve(self.x.T @ targets, self._factor) / len(self.x)

    def solve(self, right: Tensor) -> Tensor:
        """`(covariance + penalty)⁻¹ @ right`."""
        if self._is_wide:  # Woodbury's identity
            return (right - self.regress(self.x @ right)) / self._penalty
        return torch.cholesky_solve(right, self._factor)

    def fit(self, labels: Tensor, prior_examples: float = 0.0) -> tuple[Tensor, Tensor]:
        """The `(feature, class)` weights and the `(class,)` biases, for classes that are equally likely.

        Args:
            labels: `(example, class)` probabilities, or 0 and 1.
            prior_examples: Each class's centre is drawn to the overall mean as if by this many examples.
        """
        counts = labels.sum(0)
        averaging = labels / (counts + prior_examples).clamp(min=1)
        centres = self.x.T @ averaging
        # The covariance within classes is the total less that of the centres, so Woodbury's identity applies.
        solved, shares = self.regress(averaging * len(labels)), counts / len(labels)
        rest = torch.eye(len(counts), device=labels.device) - shares[:, None] * (centres.T @ solved)
        weight = torch.linalg.solve(rest, solved, left=False)
        return weight, -0.5 * (centres * weight).sum(0)
