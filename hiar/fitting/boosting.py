"""Growing `Trees` with LightGBM."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import expit, softmax

from hiar.baselines.strong.trees import Trees
from hiar.fitting.feature_table import Examples

_HELD_OUT_SHARE = 0.6  # of the rounds; the rest learn from the held-out examples too
_FEATURES_FOR_A_TREE, _LARGEST_FEATURE_SHARE = 120, 0.3
_SETTINGS = {
    "objective": "custom",
    "min_data_in_leaf": 10,
    "lambda_l2": 1.0,
    "max_delta_step": 4.0,  # a rare class's first steps would otherwise overshoot
    "extra_trees": True,  # thresholds are drawn at random, which is quicker and suits new wearers better
    "max_bin": 31,
    "bin_construct_sample_cnt": 1000,
    "feature_pre_filter": False,
    "enable_bundle": False,
    "force_col_wise": True,
    "deterministic": True,
    "verbosity": -1,
}


def fit_trees(trees: Trees, examples: Examples, learning_rate: float) -> Iterator[None]:
    """Grow most of the trees on the training examples and pause; then grow the rest on all examples.

    One booster does both. Until the pause, the held-out examples have no weight.
    """
    import lightgbm

    depth, features = len(trees.level_sizes), examples.features.shape[1]
    settings = _SETTINGS | {
        "num_class": trees.classes,
        "learning_rate": learning_rate,
        "max_depth": depth,
        "num_leaves": 2**depth,
        "feature_fraction": min(_LARGEST_FEATURE_SHARE, _FEATURES_FOR_A_TREE / features),
        "num_threads": torch.get_num_threads(),
        "seed": int(torch.randint(2**31 - 1, ())),
    }
    booster = lightgbm.Booster(settings, lightgbm.Dataset(examples.features, params=settings))
    weights = examples.weights[:, None].copy()

    def gradients(logits: NDArray[np.float64], _: object) -> tuple[NDArray[Any], NDArray[Any]]:
        """The first and second derivatives of the weighted cross-entropy."""
        p = softmax(logits, 1) if examples.exclusive else expit(logits)
        # In a softmax a class's own tree and those of its rivals move the same difference of logits.
        overlap = trees.classes / (trees.classes - 1) if examples.exclusive else 1
        return weights * (p - examples.targets), weights * overlap * p * (1 - p)

    first_rounds = round(_HELD_OUT_SHARE * trees.rounds)
    weights[examples.training :] = 0
    for rounds in (first_rounds, trees.rounds - first_rounds):
        for _ in range(rounds):
            booster.update(fobj=gradients)
        copy_trees(booster.dump_model()["tree_info"], trees, features)
        weights[:, 0] = examples.weights
        yield


def copy_trees(grown: list[Mapping[str, Any]], trees: Trees, features: int) -> None:
    """Write the trees of LightGBM's `dump_model` into `trees`. A leaf above the last level is repeated."""
    columns = np.zeros(trees.columns.shape, np.int32)
    thresholds, leaves = np.zeros(columns.shape, np.float32), np.zeros(trees.leaves.shape[:3], np.float32)

    def copy(node: Mapping[str, Any], number: int, boost: int, level_size: int, place: int) -> None:
        if "leaf_value" in node:
            leaves[number, place::level_size, boost] = node["leaf_value"]
            return
        # A feature that was never missing in training is taken as its mean, which is 0.
        missing_goes_left = node["default_left"] if node["missing_type"] == "NaN" else node["threshold"] >= 0
        at = number, level_size - 1 + place, boost
        columns[at] = node["split_feature"] + (0 if missing_goes_left else features)
        thresholds[at] = np.clip(node["threshold"], -trees.far / 2, trees.far / 2)
        copy(node["left_child"], number, boost, 2 * level_size, place)
        copy(node["right_child"], number, boost, 2 * level_size, place + level_size)

    for index, tree in enumerate(grown):
        copy(tree["tree_structure"], index % trees.classes, index // trees.classes, 1, 0)
    trees.columns.copy_(torch.from_numpy(columns))
    trees.thresholds.copy_(torch.from_numpy(thresholds)[..., None])
    trees.leaves.copy_(torch.from_numpy(leaves)[..., None])
