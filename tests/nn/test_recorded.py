import pytest
import torch
from torch.nn import functional as F

from hiar.nn.recorded import recorded

WEIGHT = torch.arange(12.0).reshape(3, 4)


def in_place(x):
    y = x * 2
    y[:, 0] += x[:, 1]
    y[0].clamp_(min=0).sqrt_()
    return F.relu(y, inplace=True)


def into_a_constant(x):
    total = torch.zeros(4)
    total += x[0]
    return total


RECORDABLE = {
    "views": lambda x: x.t().flatten()[1:].unsqueeze(0),
    "arithmetic": lambda x: 1 - torch.add(x, WEIGHT.exp().log(), alpha=2) / 3 + 2 / x.abs().square(),
    "reductions": lambda x: torch.cat(
        [x.mean(1), x.amax(dim=0), x.sum(0, True)[0], x.max(1)[0], x.sum()[None]]
    ),
    "other types": lambda x: (x > 0).to(x.dtype) * x.double().clamp(-0.5, 0.5).float() + x.clamp(-1, max=0.1),
    "overflow": lambda x: torch.nan_to_num((x * 1e30 * 1e30).log()),
    "in place": in_place,
}
NOT_RECORDABLE = {
    "a branch": lambda x: x if x.sum() > 0 else -x,
    "a mask": lambda x: x[x > 0],
    "a constant that is changed": into_a_constant,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", RECORDABLE | NOT_RECORDABLE)
@torch.inference_mode()
def test_a_recording_gives_what_its_function_gives(name):
    def function(x):
        return ((RECORDABLE | NOT_RECORDABLE)[name](x),)

    run = recorded(function, (torch.ones(3, 4),))
    assert (run is function) == (name in NOT_RECORDABLE)
    inputs = torch.randn(5, 3, 4, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close([run(x) for x in inputs], [function(x) for x in inputs])
