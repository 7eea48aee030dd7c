"""The public classes, and `open`."""
