import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hiar import HiarError
from hiar.data.splits import make_folds
from hiar.io.signal import Label
from hiar.recordings.recording import Part, Summary


def clip(name, subject, label="a", **columns):
    return Summary(name, subject, 5.0, (Label("atomic", label, 0, 5),), columns)


def session(name, subject, duration_s=120.0, step_s=7.0):
    starts = [i * step_s for i in range(int(duration_s / step_s))]
    labels = tuple(Label("composite", "ab"[i % 2], t, t + step_s) for i, t in enumerate(starts))
    return Summary(name, subject, duration_s, labels, {})


def names(parts):
    return [part.recording for part in parts]


CLIPS = [clip(f"{s}-{t}", s, trial=str(t)) for s in ("p10", "p2", "p1") for t in (1, 2, 3)]


def test_loso_tests_each_subject_in_natural_order():
    folds = make_folds("loso", CLIPS)
    assert [f.name for f in folds] == ["p1", "p2", "p10"]
    assert names(folds[2].test) == ["p10-1", "p10-2", "p10-3"]
    assert not any(f.shares_subjects for f in folds)


def test_a_column_says_when_a_subject_is_on_both_sides():
    folds = make_folds("column:Trial", CLIPS)
    assert [(f.name, f.shares_subjects) for f in folds] == [("1", True), ("2", True), ("3", True)]


def test_listed_values_make_one_fold():
    (fold,) = make_folds("column:trial=2,3", CLIPS)
    assert names(fold.train) == ["p10-1", "p2-1", "p1-1"]


def test_unlabelled_recordings_and_empty_cells_only_train():
    extra = [Summary("free", "p7", 60.0, (), {"trial": "9"}), clip("blank", "p1", trial="")]
    folds = make_folds("column:trial", [*CLIPS, *extra])
    assert len(folds) == 3
    assert all({"free", "blank"} <= set(names(f.train)) for f in folds)


def test_kfold_balances_the_classes_of_clips():
    clips = [clip(f"{label}{i}", f"p{i % 2}", label) for label in "ab" for i in range(6)]
    for fold in make_folds("kfold:3", clips):
        assert sorted(name[0] for name in names(fold.test)) == list("aabb")


def test_kfold_cuts_a_lone_recording_where_labels_start():
    first, middle, last = make_folds("kfold:3", [session("r", "p1")])
    assert middle.test == (Part("r", 42, 77),)
    assert middle.train == first.test + last.test == (Part("r", 0, 42), Part("r", 77, math.inf))


def test_blocks_share_out_the_labelled_time_and_not_a_gap():
    labels = (Label("composite", "a", 0, 60), Label("composite", "b", 86400, 86460))
    folds = make_folds("kfold:4", [Summary("r", "p1", 86460, labels, {})])
    assert [f.test[0].start_s for f in folds] == [0, 30, 60, 86430]


def test_holdout_takes_half_the_subjects_or_the_end_of_a_lone_recording():
    (fold,) = make_folds("holdout", [session(f"r{i}", f"p{i}") for i in range(6)])
    assert (len(fold.train), len(fold.test), fold.shares_subjects) == (3, 3, False)
    (fold,) = make_folds("holdout:0.25", [session("r", "p1")])
    assert fold.test == (Part("r", 91),)


def test_the_seed_draws_the_subjects():
    data = [session(f"r{i}", f"p{i}") for i in range(12)]
    assert make_folds("subjects:3", data) == make_folds("subjects:3", data)
    assert make_folds("subjects:3", data) != make_folds("subjects:3", data, seed=1)


@given(
    st.lists(st.tuples(st.integers(0, 4), st.floats(45, 400)), max_size=10),
    st.sampled_from(["loso", "subjects:2", "kfold:2", "kfold:4", "holdout:0.3"]),
    st.integers(0, 9),
)
def test_no_time_is_on_both_sides_or_lost(rows, split, seed):
    data = [session(f"r{i}", f"p{s}", d) for i, (s, d) in enumerate([(0, 60), (1, 60), *rows])]
    folds = make_folds(split, data, seed)

    def tiles(parts):
        for recording in data:
            spans = sorted((p.start_s, p.end_s) for p in parts if p.recording == recording.name)
            assert [a for a, _ in spans] + [math.inf] == [0] + [b for _, b in spans]

    for fold in folds:
        assert fold.train and fold.test
        assert split.startswith("kfold") or not fold.shares_subjects
        tiles(fold.train + fold.test)
    if len(folds) > 1:
        tiles([part for fold in folds for part in fold.test])


@pytest.mark.parametrize(
    ("split", "message"),
    [
        ("random", "Choose from: loso"),
        ("subjects:4", "Use subjects:3"),
        ("subjects:1", "2 or more"),
        ("kfold", "as in kfold:5"),
        ("kfold:999999999", "fewer folds"),
        ("column:hand", "It has: recording, subject, trial"),
        ("column:trial=7", "It has: 1, 2, 3"),
        ("column:trial=1,2,3", "one side empty"),
        ("holdout:30", "between 0 and 1"),
    ],
)
def test_a_wrong_split_names_the_remedy(split, message):
    with pytest.raises(HiarError, match=message):
        make_folds(split, CLIPS)


def test_one_subject_cannot_be_left_out():
    with pytest.raises(HiarError, match="Use kfold:5"):
        make_folds("loso", CLIPS[:3])
