"""The losses against torch's own, and against a loop over frames."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional as F

from hiar.fitting.losses import exclusive_loss, one_vs_all_loss, weak_label_loss

SEEDS = st.integers(0, 1000)


def example(seed, classes=3):
    """Logits, class indices with -1 where unknown, and those as targets."""
    generator = torch.Generator().manual_seed(seed)
    logits = 3 * torch.randn(2, 30, classes, generator=generator)
    index = torch.randint(-1, classes, (2, 30), generator=generator)
    targets = F.one_hot(index.clamp(min=0), classes).float().masked_fill(index[..., None] < 0, torch.nan)
    return logits, index, targets


@given(SEEDS)
def test_with_no_balance_the_exclusive_loss_is_smoothed_cross_entropy(seed):
    logits, index, targets = example(seed)
    expected = F.cross_entropy(logits.transpose(1, 2), index, ignore_index=-1, label_smoothing=0.05)
    torch.testing.assert_close(exclusive_loss(logits, targets, None, balance=0), expected)


@given(SEEDS)
def test_with_full_balance_every_class_counts_the_same(seed):
    logits, index, targets = example(seed)
    each = [F.cross_entropy(logits[index == c], index[index == c], label_smoothing=0.05) for c in range(3)]
    torch.testing.assert_close(exclusive_loss(logits, targets, None, balance=1), torch.stack(each).mean())


@given(SEEDS)
def test_the_one_vs_all_loss_is_binary_cross_entropy_of_the_known_frames(seed):
    logits, index, targets = example(seed)
    expected = F.binary_cross_entropy(logits[index >= 0].double().sigmoid(), targets[index >= 0].double())
    assert one_vs_all_loss(logits, targets, None).item() == pytest.approx(3 * expected.item(), rel=1e-5)


def test_a_weak_label_is_judged_on_the_best_fifth_of_its_span():
    log_p, weak = example(0)[0].log_softmax(2), torch.zeros(2, 30, 3, dtype=torch.bool)
    assert weak_label_loss(log_p, weak) == 0
    weak[1, 5:20, 2] = True
    best = sorted(log_p[1, 5:20, 2].tolist())[-3:]
    assert weak_label_loss(log_p, weak).item() == pytest.approx(-sum(best) / 3 / len(weak))


@pytest.mark.parametrize("loss", [exclusive_loss, one_vs_all_loss])
def test_unknown_frames_get_no_gradient(loss):
    logits, index, targets = example(0)
    loss(logits.requires_grad_(), targets, None).backward()
    assert (logits.grad[index < 0] == 0).all() and (logits.grad[index >= 0] != 0).all()
