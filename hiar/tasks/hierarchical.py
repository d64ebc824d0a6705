"""The class path `hiar.tasks.hierarchical.Hierarchical`, which users' configs name."""

from hiar.training.hierarchical import Hierarchical

__all__ = ["Hierarchical"]
