"""The classical methods, on scikit-learn and hmmlearn. The three strong baselines are in `strong`.

A classical method is an encoder, an optional atomic stage, a pooling and a classifier. `parts` builds those
from a config, `method` trains them, `runner` predicts with them, `storage` puts them in a checkpoint, and
`tensor_model` turns them into a torch module for an export.
"""

from hiar.baselines.method import Method, Training
from hiar.baselines.parts import CLASSIFIERS, ENCODERS, POOLINGS
from hiar.baselines.runner import ClassicalRunner

__all__ = ["CLASSIFIERS", "ENCODERS", "POOLINGS", "ClassicalRunner", "Method", "Training"]
