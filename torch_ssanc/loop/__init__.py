"""The closed loop: whether it howls, and how much error it bears."""

from .stability import Stability

__all__ = ["Stability"]
