"""The class path `hiar.tasks.classical.Classical`, which users' configs name."""

from hiar.training.classical import Classical

__all__ = ["Classical"]
