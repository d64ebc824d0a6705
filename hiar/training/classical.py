"""The classical methods, as one LightningModule that is trained in a single step."""

import weakref
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hiar.baselines import parts
from hiar.baselines.method import Memo, Method, Training
from hiar.baselines.runner import ClassicalRunner, restore
from hiar.data.spec import Spec
from hiar.errors import HiarError
from hiar.training.base import Task

# By DataModule, so that models trained on the same fold share their stages, and nothing outlives the fold.
_MEMOS: "weakref.WeakKeyDictionary[object, Memo]" = weakref.WeakKeyDictionary()


class Classical(Task):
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

    Attributes:
        reused_s: What the stages that it took over from earlier models had cost them, in seconds.
    """

    kind = "classical"
    epochs = 1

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
        self.automatic_optimization = False
        settings = {
            name: value for name, value in self.hparams.items() if name[0] != "_" and value is not None
        }
        self.method: Method = parts.configure(Method, settings, "model")
        self.reused_s = 0.0
        self._runner: ClassicalRunner | None = None

    def training_step(self, batch: Any, batch_idx: int) -> None:
        data = self.data
        seed = torch.initial_seed() % 2**31
        training = Training(self.method, data.spec, data.train, seed, _MEMOS.setdefault(data, {}))
        self._runner = training.run()
        self.spec, self.reused_s = self._runner.spec, training.reused_s

    def configure_optimizers(self) -> None:
        return None

    def forward(self, signals: dict[str, Tensor]) -> dict[str, Tensor]:
        scores = self.runner()({name: x.cpu().numpy() for name, x in signals.items()})
        return {level: torch.from_numpy(p).to(self.device) for level, p in scores.items()}

    def runner(self) -> ClassicalRunner:
        if self._runner is None:
            raise HiarError(
                "This model is not trained. Run `hiar fit`, and give its model.ckpt as --ckpt_path."
            )
        self._runner.spec = self.spec
        return self._runner

    def dump(self) -> dict[str, Any]:
        return self.runner().dump()

    def restore(self, spec: Spec, model: Mapping[str, Any]) -> None:
        self.spec, self._runner = spec, restore(spec, model)
