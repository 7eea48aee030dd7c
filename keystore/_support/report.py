"""Telling the program of a failure that no caller is waiting for."""

import sys
import time

_QUIET = 60.0  # seconds before the same failure is logged again
_MAX_REMEMBERED = 1000

_last_logged: dict[str, float] = {}


def report_failure(what: str, error: BaseException) -> None:
    """Log a warning under "keystore".

    Every write may meet the same damage, so a failure is logged at most once a minute.
    """
    message, now = f"{what}: {str(error) or type(error).__name__}", time.monotonic()
    if now - _last_logged.get(message, -_QUIET - 1) <= _QUIET:
        return
    if len(_last_logged) >= _MAX_REMEMBERED:
        _last_logged.clear()
    _last_logged[message] = now
    if "logging" in sys.modules or not sys.is_finalizing():  # nothing can be imported at exit
        import logging

        logging.getLogger("keystore").warning("%s", message)
