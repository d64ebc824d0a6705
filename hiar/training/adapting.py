"""The former place of `hiar.adapt`."""

from hiar.model import adapt

__all__ = ["adapt"]
