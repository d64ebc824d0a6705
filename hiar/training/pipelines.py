"""Boosted trees and MiniRocket as LightningModules. `hiar.fitting.pipelines` does the fitting."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hiar.adaptation.reference import measure
from hiar.baselines.strong.runner import BaselineRunner, untrained
from hiar.data.spec import Spec
from hiar.fitting.augment import Augmentation
from hiar.fitting.boosting import fit_trees
from hiar.fitting.calibrating import calibrate
from hiar.fitting.feature_table import Examples
from hiar.fitting.pipelines import default_strides, fit_pipeline
from hiar.fitting.ridge import fit_ridge
from hiar.inference.scores import Scores
from hiar.training.baseline import BaselineTask
from hiar.training.datamodule import DataModule
from hiar.training.one_step import OneStepTask

_TREES = 1000  # for a level, by default; its classes share them
_ROUNDS = (30, 100)
_TOTAL_LEARNING_RATE, _HIGHEST_LEARNING_RATE = 15.0, 0.3  # by default the rounds' rates add up to the former
_TREE_VALUES, _TREE_EXAMPLES = 15e6, (5000, 15000)  # by default the examples hold about that many features
_RIDGE_EXAMPLES = (50, 20_000)  # the Gram matrix of the most takes 1.6 GB


class PipelineTask(BaselineTask, OneStepTask):
    """Features, then a classifier. It is calibrated on the validation data, and then fitted to that too."""

    def __init__(self) -> None:
        super().__init__()
        self._rest_of_fit: Iterator[None] = iter(())

    def architecture(self, data: DataModule) -> dict[str, Any]:
        """The arguments of this kind's entry in `hiar.baselines.strong.runner.BUILDERS`."""
        raise NotImplementedError

    def most_examples(self, features: int) -> int:
        """For each level, given how many features an example has."""
        return int(self.hparams["max_examples"])

    def fit_classifier(self, classifier: Any, examples: Examples) -> Iterator[None]:
        raise NotImplementedError

    def fit_runner(self, data: DataModule, seed: int) -> BaselineRunner:
        settings, runner = self.hparams, untrained(self.kind, data.spec, self.architecture(data))
        self._rest_of_fit = fit_pipeline(
            runner,
            data.train,
            data.val if settings["finish_on_validation"] else [],
            self.fit_classifier,
            self.most_examples(runner.model.branches[0].features.features),
            settings["balance"],
            settings["augmentation"],
        )
        next(self._rest_of_fit)
        return runner

    def score_validation(self) -> list[Scores]:
        runner = self.runner()
        scores = calibrate(runner, self.data.val, self.hparams["balance"])
        for _ in self._rest_of_fit:
            self.has_seen_validation = self.hparams["finish_on_validation"]
        reference = measure(runner, [*self.data.train, *self.data.val])
        runner.reference = reference.stored() if reference else None
        return scores

    def restore(self, spec: Spec, model: Mapping[str, Any]) -> None:
        super().restore(spec, model)
        OneStepTask.restore(self, spec, model)


class BoostedTrees(PipelineTask):
    """Gradient-boosted trees on statistics and spectra of windows of about 0.5, 2 and 8 seconds.

    LightGBM grows the trees. The trained model is plain tensors, and predicts without it.

    Args:
        rounds: Each adds a tree for every class. By default 30 to 100, fewer where the classes are many.
        learning_rate: By default 15 over the rounds, and at most 0.3.
        depth: Of a tree.
        softness: A split is a ramp of this width, in standard deviations of its feature.
        max_examples: For each level. By default 5,000 to 15,000, fewer where the channels are many.
        balance: How far rare classes are weighted up: 0 not at all, and 1 to equal the others.
        augmentation: Random changes to some of the examples. `tempo` and `pace` are not used.
        finish_on_validation: After calibrating on the validation data, grows the last trees on that too.
    """

    kind = "boosted_trees"

    def __init__(
        self,
        rounds: int | None = None,
        learning_rate: float | None = None,
        depth: int = 4,
        softness: float = 0.5,
        max_examples: int | None = None,
        balance: float = 0.5,
        augmentation: Augmentation = Augmentation(),  # noqa: B008
        finish_on_validation: bool = True,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.check_settings()

    def architecture(self, data: DataModule) -> dict[str, Any]:
        rounds = {
            level: self.hparams["rounds"] or int(np.clip(_TREES / len(names), *_ROUNDS))
            for level, names in data.spec.classes.items()
        }
        sizes = {name: self.hparams[name] for name in ("depth", "softness")}
        return {"strides": default_strides(data.spec, data.train), "rounds": rounds, **sizes}

    def most_examples(self, features: int) -> int:
        return int(self.hparams["max_examples"] or np.clip(_TREE_VALUES / features, *_TREE_EXAMPLES))

    def fit_classifier(self, classifier: Any, examples: Examples) -> Iterator[None]:
        usual_rate = min(_TOTAL_LEARNING_RATE / classifier.rounds, _HIGHEST_LEARNING_RATE)
        return fit_trees(classifier, examples, self.hparams["learning_rate"] or usual_rate)


class MiniRocket(PipelineTask):
    """MiniRocket: how often fixed convolutions exceed their biases in a window, and ridge regression on that.

    Args:
        dilations: How many each of the 84 kernels has.
        biases: For each kernel and dilation.
        block_outputs: A kernel is applied at most this often in a block, which is a fifth of a brief label.
        penalty: Of the ridge regression, for each feature.
        max_examples: For each level. Training time grows with its square.
        balance: How far rare classes are weighted up: 0 not at all, and 1 to equal the others.
        augmentation: Random changes to some of the examples. `tempo` and `pace` are not used.
        finish_on_validation: After calibrating on the validation data, fits the regression to that too.
    """

    kind = "minirocket"

    def __init__(
        self,
        dilations: int = 4,
        biases: int = 3,
        block_outputs: int = 24,
        penalty: float = 0.3,
        max_examples: int = 5000,
        balance: float = 0.5,
        augmentation: Augmentation = Augmentation(),  # noqa: B008
        finish_on_validation: bool = True,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.check_settings(max_examples=_RIDGE_EXAMPLES)

    def architecture(self, data: DataModule) -> dict[str, Any]:
        sizes = {name: self.hparams[name] for name in ("dilations", "biases", "block_outputs")}
        return {"strides": default_strides(data.spec, data.train), **sizes}

    def fit_classifier(self, classifier: Any, examples: Examples) -> Iterator[None]:
        return fit_ridge(classifier, examples, self.hparams["penalty"])
