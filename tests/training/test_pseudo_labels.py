from dataclasses import replace

import numpy as np
import pytest
import torch

import hiar
from benchmarks.partial_labels import labels_within
from hiar.data.corpus import Corpus
from hiar.data.track import UNKNOWN
from hiar.training import pseudo_labels


@pytest.fixture(scope="module")
def truth(study):
    data = hiar.read(study)
    return [
        replace(x, labels=tuple(y for y in x.labels if y.level == "composite"))
        for x in map(data.load, data.names)
    ]


def in_pieces(recording):
    return replace(recording, labels=labels_within(recording.labels, [(t, t + 2) for t in range(2, 88, 10)]))


def test_guesses_are_mostly_right_and_leave_true_labels_and_strange_signals_alone(truth, checkpoint):
    runner = hiar.load(checkpoint).runner
    flat = {name: replace(x, values=np.ones_like(x.values)) for name, x in truth[0].signals.items()}
    on_a_table = replace(truth[0], name="table", signals=flat, labels=())
    sparse = Corpus([*map(in_pieces, truth), on_a_table]).tracks(runner.spec)
    *guessed, strange = pseudo_labels.with_guesses(runner, sparse)
    assert strange.labels == ()
    given, found, true = (
        np.concatenate([x.composite(runner.spec.classes["composite"]) for x in tracks])
        for tracks in (sparse[:-1], guessed, Corpus(truth).tracks(runner.spec))
    )
    assert (found == given)[given != UNKNOWN].all()
    is_guess = (given == UNKNOWN) & (found != UNKNOWN) & (true != UNKNOWN)
    assert is_guess.sum() > 2 * (given != UNKNOWN).sum()
    assert (found == true)[is_guess].mean() > 0.8


def test_a_mostly_labelled_study_is_not_guessed(truth, checkpoint):
    spec = hiar.load(checkpoint).spec
    half = [x if i % 2 else replace(x, labels=()) for i, x in enumerate(truth)]
    assert pseudo_labels.levels_to_guess(spec, Corpus(half).tracks(spec)) == []


def test_fit_learns_from_a_training_subjects_unlabelled_recording_and_never_a_test_subjects(truth):
    def weights(extra):
        labelled = [in_pieces(x) for x in truth if x.name.endswith("morning")]
        settings = {"test_subjects": ["p03"], "sensors": ["hip_acc"], "validation": 0}
        model = hiar.fit([*labelled, *extra], model={"steps": 6}, data=settings, progress=False)
        return torch.cat([x.flatten() for x in model.runner.network.parameters()])

    unlabelled = {x.subject: replace(x, labels=()) for x in truth if x.name.endswith("evening")}
    alone = weights([])
    assert torch.equal(alone, weights([unlabelled["p03"]]))
    assert not torch.equal(alone, weights([unlabelled["p01"]]))
