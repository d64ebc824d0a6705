from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hiar.adaptation.reference import measure
from hiar.adaptation.sample import Sample, SampledWindow
from hiar.inference.reference import Reference, information
from hiar.io.signal import Label
from hiar.nn.discriminant import Discriminant
from tests.adaptation.test_wearer import tracks_of
from tests.inference import toys


@given(st.lists(st.integers(0, 20_000), max_size=8))
def test_a_sample_is_bounded_and_even_and_reads_little(lengths):
    sample, read, edges = Sample(toys.SPEC, 10, 1000), [], np.cumsum([0, *lengths])

    def window(start, stop):
        read.append(start)
        return SampledWindow({"start": start}, stop - start)

    for start, length in zip(edges, lengths, strict=False):
        sample.add(window, start, start + length)
    starts, total = [x.signals["start"] for x in sample.windows], edges[-1]
    assert min(total, 990) <= sum(x.frames for x in sample.windows) <= min(total, 1000)
    assert starts == sorted(starts)
    assert np.diff([0, *starts, total]).max() <= 10 + total / 20
    assert len(read) < 1000
    assert sample.duration_s == total * toys.SPEC.hop_s


def test_information_counts_the_classes_that_are_told_apart():
    assert np.isclose(information(torch.eye(4)), np.log(4))
    assert np.isclose(information(torch.eye(4)[[1, 1, 1]]), 0)
    assert np.isclose(information(torch.full((5, 4), 0.25)), 0, atol=1e-6)


def test_the_discriminant_is_scikit_learns():
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    random = np.random.default_rng(0)
    classes = np.arange(3000) % 3
    x = (random.normal(size=(3000, 6)) + random.normal(size=(3, 6))[classes]) @ (np.eye(6) + 0.2) + 5
    rows = torch.tensor(x - x.mean(0), dtype=torch.float32)
    weight, bias = Discriminant(rows, 1e-4).fit(torch.eye(3)[classes])
    wanted = LinearDiscriminantAnalysis().fit(x, classes).predict(x)
    assert ((rows @ weight + bias).argmax(1).numpy() == wanted).mean() > 0.99


def test_the_reference_has_a_class_that_is_a_thousandth_of_the_time(model, study):
    track = tracks_of(study, model)[0]
    rare = next(x for x in track.labels if x.level == "composite")
    common = track.cut(track.span(rare).stop, track.span(rare).stop + 16)
    tracks = [*[common] * 1000, track.cut(0, track.span(rare).stop), *[common] * 1000]
    found, stored = measure(model.runner, tracks), Reference.of(model.runner)
    means = stored.standardised(found.means["composite"] * found.spread + found.centre)
    index = model.spec.classes["composite"].index(rare.name)
    distances = (means[index] - stored.means["composite"]).norm(dim=1)
    assert distances.argmin() == index


def test_a_sample_keeps_the_one_labelled_window_of_a_long_recording():
    track = replace(
        toys.track(2000), labels=(Label("composite", toys.SPEC.classes["composite"][0], 700, 701),)
    )
    sample = Sample(toys.SPEC, 10, 30)
    sample.add_tracks([track], with_labels=True)
    assert sum(np.nansum(x.targets["composite"]) for x in sample.windows) == 1 / toys.SPEC.hop_s


def test_a_rescaled_network_gives_the_rescaled_features(model, study):
    signals = {name: x[None] for name, x in tracks_of(study, model)[0].signals(0, 20).items()}
    signals[model.spec.sensors[0].name][:] = np.nan
    features = model.runner.features(signals)
    scale, shift = torch.linspace(0.5, 2, features.shape[2]), torch.linspace(-1, 1, features.shape[2])
    found = model.runner.rescaled(scale, shift).features(signals)
    assert features.isnan().any()
    torch.testing.assert_close(found, features * scale + shift, atol=1e-3, rtol=1e-3, equal_nan=True)


@pytest.mark.parametrize("examples", [20, 200])
def test_the_discriminant_solves_with_more_features_than_examples_or_fewer(examples):
    x, right = torch.randn(examples + 1, 50, generator=torch.Generator().manual_seed(0)).split([examples, 1])
    wanted = torch.linalg.solve(x.T @ x / examples + 0.5 * torch.eye(50), right.T)
    torch.testing.assert_close(Discriminant(x, 0.5).solve(right.T), wanted, atol=1e-4, rtol=1e-4)
