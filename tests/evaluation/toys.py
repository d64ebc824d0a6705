"""Models that train at once, and outcomes that need no model."""

from html.parser import HTMLParser
from itertools import groupby

import numpy as np
import yaml

import hiar
from hiar.data.spec import Spec
from hiar.data.track import Track
from hiar.evaluation.metrics import Tally, frames_of
from hiar.evaluation.outcome import Outcome, Scored
from hiar.io.signal import Label


def config(path, data=None, **settings):
    """A classical model that trains at once: the mean of each channel, and a small tree."""
    tree = {"name": "sklearn.tree.DecisionTreeClassifier", "max_depth": 6}
    arguments = {"encoder": {"name": "means"}, "classifier": tree, **settings}
    model = {"class_path": "hiar.tasks.classical.Classical", "init_args": arguments}
    path.parent.mkdir(exist_ok=True)
    path.write_text(yaml.safe_dump({"model": model, **({"data": data} if data else {})}))
    return path


def compare(root, models, out, split="column:subject=p01", **options):
    return hiar.compare(root, models, split, out, **{"jobs": 1, "progress": False, **options})


def outcome(subject, true, found):
    """A fold that tests one subject. `true` and `found` have a class for each frame."""
    classes, labels, start = sorted({*true, *found}), [], 0
    for name, run in groupby(true):
        labels.append(Label("composite", name, start, start := start + len(list(run))))
    track = Track("r", subject, 0, len(true), 1.0, tuple(labels), (), np.zeros((len(true), 0), np.float32))
    scores, tally = np.eye(len(classes) + 1)[[classes.index(x) for x in found]], Tally()
    tally.add(frames_of(Spec((), {"composite": (*classes, "never")}, 1.0), "composite", scores, track))
    return Outcome("key", levels={"composite": Scored({subject: tally})}, costs={"fit_s": 1.0})


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data.strip())
