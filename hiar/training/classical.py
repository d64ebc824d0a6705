"""The classical methods, as one LightningModule that is trained in a single step."""

import weakref
from typing import Any

from hiar.baselines import parts
from hiar.baselines.method import Memo, Method, Training
from hiar.baselines.runner import ClassicalRunner
from hiar.data.hop import USUAL_HOP_S
from hiar.training.datamodule import DataModule
from hiar.training.one_step import OneStepTask

# By DataModule, so that models trained on the same fold share their stages, and nothing outlives the fold.
_MEMOS: "weakref.WeakKeyDictionary[object, Memo]" = weakref.WeakKeyDictionary()


class Classical(OneStepTask):
    """An encoder, an optional atomic stage, a pooling and a classifier.

    Each part is a mapping of its `name` and its settings. docs/methods.md lists them.

    Args:
        encoder: Signals to features: `codebook` (the default), `cells` or `means`.
        atomic: The atomic stage's `pooling`, `classifier`, `standardize` and `search`; `{}` for the papers'.
            The pooling and classifier then read its scores. Without it they read the encoder.
        scores: A sensor that holds your own atomic scores, in the place of the encoder and the atomic stage.
        pooling: A window to features: `mean` (the default), `context`, `handcrafted`, `subspace`, `rank`,
            `participation`, `bag`, `string` or `sequence`.
        classifier: `rbf_svm` (the default), `hmm`, `templates`, `prior`, or any scikit-learn-compatible
            class, such as `{name: sklearn.svm.SVC, C: 4}` or `{name: lightgbm.LGBMClassifier}`.
        standardize: Gives the pooled features mean 0 and variance 1.
        search: Values of the classifier's settings to choose from by inner, subject-wise cross-validation,
            such as `{C: [0.1, 1, 10]}`; `true` for the papers' grids.
        vote: Several sets of `pooling`, `classifier`, `standardize` and `search` that vote, instead of one.
        window_s: The length of the pooled window. By default it follows the durations of the labels.
        atomic_window_s: The same, for the atomic stage.
        score_hop_s: The time between the scores in a window. By default a window has about 18.
        max_examples: About how many windows a classifier is trained on, at most.
        max_frames: Of more training data than this, blocks are drawn for each class.
    """

    kind = "classical"
    default_hop_s = USUAL_HOP_S

    def __init__(
        self,
        encoder: dict[str, Any] | None = None,
        atomic: dict[str, Any] | None = None,
        scores: str | None = None,
        pooling: dict[str, Any] | None = None,
        classifier: dict[str, Any] | None = None,
        standardize: bool = False,
        search: bool | dict[str, list[Any]] = False,
        vote: list[dict[str, Any]] | None = None,
        window_s: float | None = None,
        atomic_window_s: float | None = None,
        score_hop_s: float | None = None,
        max_examples: int = 4000,
        max_frames: int = 40_000,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        settings = {
            name: value for name, value in self.hparams.items() if name[0] != "_" and value is not None
        }
        self.method: Method = parts.configure(Method, settings, "model")

    def fit_runner(self, data: DataModule, seed: int) -> ClassicalRunner:
        training = Training(self.method, data.spec, data.train, seed, _MEMOS.setdefault(data, {}))
        runner = training.run()
        self.reused_s = training.reused_s
        return runner
