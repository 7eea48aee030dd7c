"""An embedded, ordered key-value store with order-preserving key compression."""

from keystore._errors import CorruptionError, Error

__all__ = ["CorruptionError", "Error"]
