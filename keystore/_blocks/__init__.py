"""Sorted entries as they are stored: in blocks, within pages, within a run."""
