"""A replica's folder: a store with a position, which any number of processes share.

They take its writers' lock only to copy commits of the server into it. One that is stopped
meanwhile holds up the others only for a while, as they then fetch a new file.
"""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache
from itertools import count

from keystore._errors import CorruptionError, Error, StoreNotFoundError, TimedOutError
from keystore._sharing.position import Position, checksum, position_of
from keystore._sharing.server import Record
from keystore._storage import copies, failures, folder, header, lmdb_file, system
from keystore._storage.handle import Handle
from keystore._storage.transaction import StorageTransaction

CHECKED_ON_CONNECT = 64 << 20  # bytes. A replica of up to this size takes little time to check.

_NOTE = "This folder is a replica of a keystore on a PostgreSQL server. See docs/sharing.md.\n"
_CHECKED = "checked"  # the file that names the boot in which the replica was last found whole
_LOST = "lost"  # the file that says that the server was seen to lack the replica's commits
_COMMIT = 32 << 20  # bytes in one commit of a fetch
_SIGN_EVERY = 256  # records
_END = b"\xff" * 512  # above the keys of all records


class StalledError(Error):
    """Another process has the replica's lock, and shows no sign of life."""


def default_folder(identity: tuple[str, ...], name: str) -> str:
    digest = hashlib.sha256(ascii((*identity, name)).encode()).hexdigest()
    return os.path.join(os.path.expanduser(system.cache_folder()), "keystore", digest[:32])


@cache
def this_boot() -> str:
    """A name for this run of the system, or "" if it has none.

    With one, commits need not wait for the replica's disk: only a crash of the system can harm the
    file, so it is checked once after each boot.
    """
    try:
        with open("/proc/sys/kernel/random/boot_id", encoding="ascii") as file:
            return file.read().strip()
    except OSError:
        return ""


class Replica:
    def __init__(self, path: str, patience: float) -> None:
        self.path, self._patience = path, patience
        self._marker, self._data = os.path.join(path, folder.REPLICA), folder.data_file(path)

    def claim(self) -> None:
        """Make the folder a replica's, unless it holds an ordinary store."""
        if os.path.exists(self._marker):
            return
        if os.path.lexists(self._data) and not self._is_untouched_replica():
            raise Error(f"{self.path} holds a store that is no replica; choose another folder")
        with failures.translated(self.path):
            folder.make(self.path, 0o700)
            self._write_note(folder.REPLICA, _NOTE)
            folder.flush_names(self.path)

    def _is_untouched_replica(self) -> bool:
        """A folder that is deleted while it is in use may lose its marker and keep its file.

        LMDB may also have made an empty file there.
        """
        try:
            with Handle(self.path, True, False, False).begin() as storage:
                self._check_records(storage)
        except Error as error:
            if str(error) == str(folder.not_a_store(self.path)):
                with suppress(OSError, ValueError), open(self._data, "rb") as file:
                    return lmdb_file.Pages(file.fileno()).newest_meta().commit == 0
            return os.path.exists(self._marker) or not os.path.lexists(self._data)
        return True

    def _write_note(self, name: str, text: str) -> None:
        with open(os.path.join(self.path, name), "w", encoding="ascii") as file:
            file.write(text)

    def identity(self) -> folder.Identity | None:
        """Of the file that is in the folder now."""
        try:
            return folder.identify(self._data)
        except OSError:
            return None

    def open(self) -> tuple[Handle | None, folder.Identity | None]:
        """The file that is in the folder now. The handle is None if that is missing or damaged."""
        while True:
            identity = self.identity()
            try:
                local = Handle(self.path, False, not this_boot(), False, for_replica=True)
            except (CorruptionError, StoreNotFoundError):
                local = None
            except Error as error:
                if str(error) != str(folder.not_a_store(self.path)) and self.identity() == identity:
                    raise
                local = None
            if self.identity() == identity:
                return local, identity

    @property
    def is_ahead(self) -> bool:
        """Whether the server was found to lack its commits, which the history may cease to show."""
        return os.path.exists(os.path.join(self.path, _LOST))

    def note_ahead(self, is_ahead: bool) -> None:
        with suppress(OSError):
            if is_ahead:
                self._write_note(_LOST, "")
            else:
                os.remove(os.path.join(self.path, _LOST))

    def _show_life(self) -> None:
        with suppress(OSError):
            os.utime(self._marker)

    def _last_sign_of_life(self) -> int:
        try:
            return os.stat(self._marker).st_mtime_ns
        except OSError:
            return 0

    def writing(self, local: Handle) -> StorageTransaction:
        """Wait for the file's lock for as long as its holder shows signs of life."""
        while True:
            sign = self._last_sign_of_life()
            try:
                return local.begin(True, self._patience)
            except TimedOutError:
                if self._last_sign_of_life() == sign:
                    raise StalledError(f"a process hangs with the lock of {self.path}") from None

    def apply(self, storage: StorageTransaction, records: Iterable[Record], head: Position) -> None:
        """Commit the records that have changed between the replica's position and `head`."""
        digest = position_of(storage).digest
        for number, (key, value) in enumerate(records, 1):
            digest += checksum(key, value) - checksum(key, storage.cursor.get(key))
            self._put(storage, key, value, number)
        if digest != head.digest:
            raise CorruptionError(f"{self.path} differs from the server")
        head.save(storage)
        storage.commit()

    def _put(self, storage: StorageTransaction, key: bytes, value: bytes | None, n: int) -> None:
        if key == header.KEY:
            header.read(value, "the store on the server")  # which a later release may have written
        if value is None:
            storage.delete(key)
        else:
            storage.put(key, value)
        if n % _SIGN_EVERY == 0:
            self._show_life()

    def check(self, local: Handle, is_suspect: bool, if_small: bool) -> None:
        """Raise `CorruptionError` if the file is not whole, when there is reason to look."""
        if is_suspect or self._may_be_torn():
            with self.writing(local) as storage:
                if is_suspect or self._may_be_torn():
                    self._check_records(storage)
                    if problems := folder.page_problems(storage.path):
                        raise CorruptionError(f"{self.path}: {problems[0]}")
                    self._note_checked()
        elif if_small:
            with local.begin() as storage:
                if storage.file_size() <= CHECKED_ON_CONNECT:
                    self._check_records(storage)

    def _may_be_torn(self) -> bool:
        try:
            with open(os.path.join(self.path, _CHECKED), "rb") as file:
                return file.read() != this_boot().encode()
        except OSError:
            return True

    def _note_checked(self) -> None:
        with suppress(OSError):
            self._write_note(_CHECKED, this_boot())

    def _check_records(self, storage: StorageTransaction) -> None:
        digest, last, number = 0, b"", 0
        for number, (key, value) in enumerate(storage.between(b"", _END), 1):
            if key <= last:
                raise CorruptionError(f"{self.path}: its records are out of order")
            digest, last = digest + (key != header.POSITION_KEY) * checksum(key, value), key
            if number % _SIGN_EVERY == 0:
                self._show_life()
        if digest != position_of(storage).digest or number != storage.count():
            raise CorruptionError(f"{self.path} differs from the server")

    @contextmanager
    def fetching(self) -> Iterator[str]:
        """A place for a new file. Processes take turns, so that one fetch serves them all."""
        self.claim()
        for spare in count():
            # Each place is cleared of what a killed process left when it is next used.
            place = os.path.join(self.path, f"spare-{spare}") if spare else self.path
            with failures.translated(place):
                os.makedirs(place, exist_ok=True)
            sign, since = self._last_sign_of_life(), time.monotonic()
            while time.monotonic() < since + self._patience:
                with copies.Draft(place) as draft:
                    if draft is not None:
                        yield draft
                        return
                time.sleep(0.01)
                if (newest := self._last_sign_of_life()) != sign:
                    sign, since = newest, time.monotonic()

    def fill(
        self, draft: str, records: Iterable[Record], head: Position, damaged: Callable[[], Error]
    ) -> None:
        """Write all of the server's records to a new store."""
        local = Handle(draft, False, not this_boot(), True)
        try:
            with local.begin(True) as storage:
                digest = uncommitted = 0
                for number, (key, value) in enumerate(records, 1):
                    self._put(storage, key, value, number)
                    digest += checksum(key, value)
                    uncommitted += len(value or b"")
                    if uncommitted > _COMMIT:
                        storage.commit_and_continue()
                        uncommitted = 0
                if digest != head.digest:
                    raise damaged()
                head.save(storage)
                storage.commit()
        finally:
            local.close()

    def install(self, draft: str) -> None:
        """Readers of the old file go on with it. Its lock file may be held by a stalled process."""
        with failures.translated(self.path):
            try:
                with suppress(FileNotFoundError):
                    os.remove(os.path.join(self.path, folder.LOCK))
                folder.install(folder.data_file(draft), self.path)
            except PermissionError:
                if system.CAN_REPLACE_OPEN_FILES:
                    raise
                self._copy_into_open_file(draft)
        self._note_checked()

    def _copy_into_open_file(self, draft: str) -> None:
        """Commit the records that differ. To its readers, the file has then only caught up."""
        in_use = Error(f"{self.path} must be fetched anew; first close it in all processes")
        if (local := self.open()[0]) is None:
            raise in_use
        with (
            closing(local),
            closing(Handle(draft, True, False, False)) as new,
            new.begin() as source,
            self.writing(local) as target,
        ):
            try:
                mine, head = position_of(target), position_of(source)
                if mine.store != head.store:  # What readers have cached would not fit.
                    raise in_use
                if mine.number > head.number:  # Another process has taken it further meanwhile.
                    self._check_records(target)
                    return
                for number, (key, value) in enumerate(source.between(b"", _END), 1):
                    if target.cursor.get(key) != value:
                        target.put(key, value)
                    if number % _SIGN_EVERY == 0:
                        self._show_life()
                for key, _ in target.between(b"", _END):
                    if source.cursor.get(key) is None:
                        target.delete(key)
                self._check_records(target)
                target.commit()
            except CorruptionError as error:
                raise in_use from error
