"""The package's exceptions."""

from errno import EDQUOT, EFBIG, ENOENT, ENOSPC


class Error(Exception):
    """Base of keystore's errors. A missing key is `KeyError`, and a wrong type `TypeError`."""

    __module__ = "keystore"


class CorruptionError(Error):
    """Stored or encoded data is damaged. The message says where."""

    __module__ = "keystore"


class DiskFullError(Error):
    """There is no room to write. `errno` tells a full disk from a quota or `ulimit -f`."""

    __module__ = "keystore"

    _CODES = ENOSPC, EDQUOT, EFBIG

    def __init__(self, message: str, errno: int = ENOSPC) -> None:
        super().__init__(message)
        self.errno = errno


class StoreNotFoundError(Error):
    """There is no store at a path, and none was to be created."""

    __module__ = "keystore"

    errno = ENOENT


class TableNotFoundError(Error):
    """A store has no table of some name, and none was to be created."""

    __module__ = "keystore"


class OptionsError(Error):
    """A table was asked for with an option that differs from the one that it has."""

    __module__ = "keystore"


class UnavailableError(Error):
    """A shared store's server cannot be reached. Nothing was written, and a later call may work."""

    __module__ = "keystore"


class UnknownOutcomeError(Error):
    """The server's reply to a commit was lost. It is the one error after which it may be made."""

    __module__ = "keystore"


class LostCommitsError(Error):
    """A shared store's server lacks commits that its replica has seen."""

    __module__ = "keystore"


class InvalidError(Error, ValueError):
    """An argument is past a limit, or an object is used after its end.

    Callers catch it as `keystore.Error` or as `ValueError`.
    """


class TimedOutError(Error, TimeoutError):
    """A wait for the writers' lock ran out. Callers catch `keystore.Error` or `TimeoutError`."""
