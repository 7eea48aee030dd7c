"""A clock that moves only when a test says so."""

import time


class Clock:
    """Whole and half seconds are exact as floats and as milliseconds, so tests can use `==`."""

    def __init__(self, monkeypatch, now=1_800_000_000):
        self.now = now
        monkeypatch.setattr(time, "time", lambda: self.now)

    def __setstate__(self, state):
        """In a spawned process, which has not inherited it."""
        self.now = state["now"]
        time.time = lambda: self.now
