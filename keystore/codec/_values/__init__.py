"""Compressing a store's values, one at a time."""
