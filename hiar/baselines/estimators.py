"""scikit-learn-compatible estimators from their settings: the class's path as `name`, and its arguments."""

from collections.abc import Mapping
from typing import Any

from hiar.errors import HiarError
from hiar.trust import named_class, path_of


def is_named_by(settings: Any) -> bool:
    """Whether settings name a class, and not one of hiar's own parts."""
    name = settings.get("name") if isinstance(settings, Mapping) else None
    return isinstance(name, type) or (isinstance(name, str) and "." in name)


def is_scikit_learns(estimator: Any) -> bool:
    """Whether an estimator is scikit-learn's own. A user's subclass is not, whatever it is called."""
    return type(estimator).__module__.startswith("sklearn.")


def build_classifier(settings: Mapping[str, Any], key: str) -> Any:
    """The untrained classifier. `key` is where the user wrote its settings."""
    estimator = _build(settings, key)
    # An estimator without scikit-learn's tags is judged by its methods alone.
    kind = estimator.__sklearn_tags__().estimator_type if hasattr(estimator, "__sklearn_tags__") else None
    if kind not in ("classifier", None) or not hasattr(type(estimator), "predict"):
        raise _not_a_classifier(type(estimator), key)
    return estimator


def _build(settings: Mapping[str, Any], key: str) -> Any:
    try:
        found = named_class(settings["name"], object)
    except HiarError as error:
        raise type(error)(f"{key}.name: {error}") from error
    if not (hasattr(found, "fit") and hasattr(found, "get_params")):
        raise _not_a_classifier(found, key)
    if found.__qualname__ != found.__name__:
        raise HiarError(
            f"{key}.name: {path_of(found)} could not be stored, since it lies inside a function or class. "
            "Define it at the top level of a module or script."
        )
    arguments = {name: _argument(value, key) for name, value in settings.items() if name != "name"}
    try:
        return found(**arguments)
    except TypeError as error:
        raise HiarError(
            f"{key}: {error}. See its library's page on {found.__name__} for its settings."
        ) from error


def _argument(value: Any, key: str) -> Any:
    """An argument may be another estimator, or a list of the `[name, estimator]` pairs of a committee."""
    if is_named_by(value):
        return _build(value, key)
    if isinstance(value, list):
        return [
            tuple(_argument(each, key)) if isinstance(each, list) else _argument(each, key) for each in value
        ]
    return value


def _not_a_classifier(found: type, key: str) -> HiarError:
    return HiarError(
        f"{key}.name: {found.__name__} is not a scikit-learn classifier. Name a class that has fit, predict "
        "and get_params, such as sklearn.svm.SVC or lightgbm.LGBMClassifier."
    )
