"""The types that keys and values can have, and their bytes."""
