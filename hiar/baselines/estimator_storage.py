"""Trained scikit-learn-compatible estimators as bytes, through skops, and back.

skops lists the classes in a file before it builds any. Those from outside scikit-learn need trust.
"""

import io
import json
import sys
import zipfile
from typing import Any

import numpy as np

from hiar.errors import HiarError
from hiar.trust import UntrustedError, trusted_class

_SCHEMA = "schema.json"
# Classes that hiar trusts and skops does not. skops distrusts trees for their indices, which `_check` checks.
_HARMLESS = [
    "collections.OrderedDict",
    "collections.defaultdict",
    "sklearn.tree._tree.Tree",
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
    "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
    "sklearn.neural_network._stochastic_optimizers.SGDOptimizer",
    "sklearn.calibration._CalibratedClassifier",
    "sklearn.calibration._SigmoidCalibration",
    "sklearn.utils._bunch.Bunch",
]


def dump(estimator: Any) -> bytes:
    import skops.io

    try:
        data: bytes = skops.io.dumps(estimator, compression=zipfile.ZIP_DEFLATED, compresslevel=1)
        _outside_classes(data)
    except (HiarError, TypeError, skops.io.exceptions.UnsupportedTypeException) as error:
        raise HiarError(
            f"model.classifier: a trained {type(estimator).__name__} cannot be stored safely: "
            f"{str(error).rstrip('.')}. Otherwise choose another classifier, or other settings."
        ) from error
    return data


def load(data: bytes) -> Any:
    import skops.io

    try:
        classes = _outside_classes(data)
        names = [f"{each.__module__}.{each.__name__}" for each in classes.values()]
        if names != list(classes):
            data = _with_current_modules(data, classes)
        estimator = skops.io.loads(data, trusted=[*_HARMLESS, *names])
    except zipfile.BadZipFile as error:
        raise ValueError("an estimator is damaged") from error
    _check(estimator, features=0, seen=set())
    return estimator


def _outside_classes(data: bytes) -> dict[str, type]:
    """The classes in a file that need trust, by their path there. Raises if one is not trusted.

    Trust in an estimator covers the classes of its package that it has imported, such as LightGBM's Booster.
    """
    import skops.io

    paths = set(skops.io.get_untrusted_types(data=data)) - set(_HARMLESS)
    classes: dict[str, type] = {}
    refusals: dict[str, UntrustedError] = {}
    for path in sorted(paths):
        try:
            classes[path] = trusted_class(path, object)
        except UntrustedError as error:
            refusals[path] = error
    packages = {path.partition(".")[0] for path, found in classes.items() if hasattr(found, "fit")}
    # The outermost class is the one that the user knows, and so the one to ask about.
    order = {path: place for place, path in enumerate(_paths_in_order(data))} if refusals else {}
    for path in sorted(refusals, key=lambda path: order.get(path, len(order))):
        module, _, name = path.rpartition(".")
        helper = getattr(sys.modules.get(module), "__dict__", {}).get(name)
        if not (
            module.partition(".")[0] in packages and isinstance(helper, type) and helper.__module__ == module
        ):
            raise refusals[path]
        classes[path] = helper
    return classes


def _path(node: dict[str, Any]) -> str:
    return f"{node.get('__module__')}.{node.get('__class__')}"


def _paths_in_order(data: bytes) -> list[str]:
    """The classes in a file, each before those that it holds."""
    paths: list[str] = []
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        json.loads(archive.read(_SCHEMA), object_hook=lambda node: paths.append(_path(node)))
    return paths[::-1]


def _with_current_modules(data: bytes, classes: dict[str, type]) -> bytes:
    """The file, with each class under the module where it is now. One from a script may have moved."""

    def moved(node: dict[str, Any]) -> dict[str, Any]:
        return {**node, "__module__": classes[_path(node)].__module__} if _path(node) in classes else node

    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            new.writestr(
                name, json.dumps(json.loads(content, object_hook=moved)) if name == _SCHEMA else content
            )
    return out.getvalue()


def _check(value: Any, features: int, seen: set[int]) -> None:
    """Refuse trees that would make scikit-learn's compiled code read outside its arrays."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if type(value).__name__ == "Tree":
        inner = value.children_left != -1
        _check_nodes(inner, value.children_left, value.children_right, value.feature, features)
    elif type(value).__name__ == "TreePredictor":
        nodes = value.nodes
        if nodes["is_categorical"].any():
            raise ValueError("a tree has categories")
        _check_nodes(nodes["is_leaf"] == 0, nodes["left"], nodes["right"], nodes["feature_idx"], features)
    elif isinstance(value, dict | list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = value.values() if isinstance(value, dict) else getattr(value, "flat", value)
        for each in items:
            _check(each, features, seen)
    elif hasattr(value, "__dict__") and not isinstance(value, type):
        _check(vars(value), getattr(value, "n_features_in_", features), seen)


def _check_nodes(inner: Any, left: Any, right: Any, feature: Any, features: int) -> None:
    index = np.flatnonzero(inner)
    children, feature = np.stack([left[index], right[index]]), feature[index]
    ordered = ((children > index) & (children < len(inner))).all()
    if not (len(inner) and ordered and ((feature >= 0) & (feature < features)).all()):
        raise ValueError("a tree is damaged")
