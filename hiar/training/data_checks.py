"""Whether a study's sensors and labels are fit to train on."""

from collections.abc import Sequence

from hiar.data.corpus import Corpus
from hiar.data.describe import classes_of
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.errors import HiarError, warn
from hiar.recordings.recording import Summary


def check_sensors(corpus: Corpus, summaries: Sequence[Summary], grid: Spec) -> None:
    """Refuse recordings whose sensors do not fit the grid's, and warn of those that lack one."""
    for sensor in grid.sensors:
        lacking = []
        for summary in summaries:
            found = next((s for s in corpus.sensors[summary.name] if s.name == sensor.name), None)
            if found is None:
                lacking.append(summary.name)
            elif found.channels != sensor.channels:
                raise HiarError(
                    f"{corpus.root}: {sensor.name} has {found.channels} channels in {summary.name}, and "
                    f"elsewhere {sensor.channels}. Give it the same columns everywhere, or leave it out "
                    "with data.sensors."
                )
        if lacking:
            warn(
                f"{corpus.root}: {len(lacking)} of {len(summaries)} recordings, such as {lacking[0]}, have "
                f"no samples of {sensor.name}. It counts as missing there; if its file has another name, "
                "rename it."
            )
    if not {s.name for s in grid.sensors} & {s.name for r in summaries for s in corpus.sensors[r.name]}:
        names = ", ".join(s.name for s in grid.sensors)
        raise HiarError(f"{corpus.root}: has none of the model's sensors. Name its files after: {names}.")


def check_classes(
    corpus: Corpus, train: Sequence[Track], test: Sequence[Track], levels: Sequence[str], allow_unseen: bool
) -> None:
    """Refuse labels that a model cannot be trained on, or that only the test part has."""
    classes = classes_of(train)
    labels = corpus.place("labels.csv")
    if not classes:
        raise HiarError(
            f"{labels}: the training recordings have no {' or '.join(levels)} labels. "
            "Add rows of recording,level,label,start_s,end_s to labels.csv, or a label column to a table."
        )
    for level, names in classes.items():
        if len(names) < 2:
            raise HiarError(
                f"{labels}: training has one {level} class, {names[0]!r}, and needs two. Label another, "
                "name the unlabelled time with `--data.background NAME`, or choose `--data.levels`."
            )
    for level, names in classes_of(test).items():
        if unseen := [name for name in names if name not in classes.get(level, ())]:
            problem = (
                f"{labels}: no training example of the {level} class {', '.join(map(repr, unseen[:10]))}"
            )
            if not allow_unseen:
                raise HiarError(
                    f"{problem}, which only the test part has. Hold out other subjects, label more, "
                    "or count it as an error with `--data.allow_unseen_classes true`."
                )
            warn(f"{problem}. Its test frames count as errors.")
