"""The optimiser against torch's AdamW, and against Muon as its authors state it."""

import pytest
import torch

from hiar.training.optimiser import Muon


def run(make, shapes, steps=5):
    generator = torch.Generator().manual_seed(0)
    parameters = [torch.randn(shape, generator=generator, requires_grad=True) for shape in shapes]
    optimiser = make(parameters)
    for _ in range(steps):
        for parameter in parameters:
            parameter.grad = torch.randn(parameter.shape, generator=generator)
        optimiser.step()
    return parameters


class PlainMuon:
    """One matrix at a time, with the polynomial applied to its singular values."""

    def __init__(self, parameters):
        self.momenta = {parameter: torch.zeros_like(parameter) for parameter in parameters}

    @torch.no_grad()
    def step(self):
        for parameter, momentum in self.momenta.items():
            momentum.mul_(0.9).add_(parameter.grad)
            u, s, v = torch.linalg.svd(parameter.grad + 0.9 * momentum, full_matrices=False)
            s = s / s.norm()
            for _ in range(4):
                s = 3.4445 * s - 4.775 * s**3 + 2.0315 * s**5
            parameter.mul_(1 - 0.05 * 0.1).sub_(0.05 * 0.2 * max(parameter.shape) ** 0.5 * (u * s) @ v)


def test_what_is_no_matrix_follows_adamw():
    shapes = [(7,), (3, 4), (2, 3, 2)]
    found = run(lambda x: Muon([{"params": x, "weight_decay": 0.1}], 0.05), shapes)
    expected = run(lambda x: torch.optim.AdamW(x, 0.05, (0.9, 0.98), weight_decay=0.1), shapes)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("shapes", [[(4, 9), (4, 9)], [(9, 4), (5, 5)]])
def test_matrices_take_orthogonalised_nesterov_steps(shapes):
    found = run(lambda x: Muon([{"params": x, "weight_decay": 0.1, "matrices": True}], 0.05), shapes)
    torch.testing.assert_close(found, run(PlainMuon, shapes), atol=1e-4, rtol=0)
