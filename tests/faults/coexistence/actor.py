"""A process that uses a store on request, through either the last release or this code."""

import faulthandler
import os
import pickle
import select
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from itertools import islice
from pathlib import Path

import keystore
from tests.faults import workload
from tests.faults.coexistence import questions, release

PATIENCE = 120  # seconds

# keystore is imported from the folder given. The tests are always those of this checkout.
_START = f"""
import sys
sys.path[0] = sys.argv[1]
import keystore
sys.path[0] = sys.argv[2]
import {__name__} as actor
actor.serve()
"""


class RefusedError(Exception):
    """The call raised keystore.Error."""


class Actor:
    """Calls the methods of a `Session` in another process."""

    def __init__(self, package_folder):
        command = [sys.executable, "-c", _START, package_folder, release.ROOT]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.package_folder = package_folder

    def send(self, method, *arguments):
        pickle.dump((method, arguments), self._process.stdin)
        self._process.stdin.flush()

    def is_busy(self, wait=0):
        return not select.select([self._process.stdout], [], [], wait)[0]

    def receive(self):
        """The result of the last call. EOFError if the process has died."""
        if self.is_busy(PATIENCE):
            self._process.send_signal(signal.SIGUSR1)
            self.is_busy(1)
            raise AssertionError("a process hangs; its stacks are on stderr")
        refusal, result = pickle.load(self._process.stdout)
        if refusal:
            raise RefusedError(refusal)
        return result

    def call(self, method, *arguments):
        self.send(method, *arguments)
        return self.receive()

    def wait(self):
        """The exit status of a process that is about to die."""
        return self._process.wait(PATIENCE)

    def kill(self):
        self._process.kill()
        self._process.wait()
        self._process.stdout.close()
        with suppress(BrokenPipeError):
            self._process.stdin.close()


def serve():
    """Any exception but keystore.Error ends the process, and so fails the test."""
    faulthandler.enable()
    faulthandler.register(signal.SIGUSR1)
    session = Session()
    while sys.stdin.buffer.peek(1):
        method, arguments = pickle.load(sys.stdin.buffer)
        try:
            result = getattr(session, method)(*arguments)
        except keystore.Error as error:
            _reply(None, f"{method}: {error!r}")
        else:
            _reply(result)


def _reply(result, refusal=None):
    sys.stdout.buffer.write(pickle.dumps((refusal, result)))
    sys.stdout.buffer.flush()


class Session:
    def __init__(self):
        self._db = self._txn = self._iterator = None
        self._tables = {}  # kept, as a program would, with whatever they have cached

    def location(self):
        return Path(keystore.__file__).parents[1]

    def shrink_limits(self, is_release):
        if is_release:
            release.shrink_limits()
        else:
            from tests.limits import shrink_limits

            shrink_limits()

    def open(self, path, readonly):
        self.close()
        self._db = keystore.open(path, readonly=readonly, sync=False)

    def close(self):
        if self._db is not None:
            self._db.close()
        self.__init__()

    def begin_upkeep(self, name, survey):
        release.begin_upkeep(self._db, name, survey)

    def upkeep_under_way(self):
        return release.upkeep_under_way(self._db)

    # Reading

    def ask(self, question, drops):
        """`drops` counts the tables dropped so far, since a drop ends a table's objects."""
        read, name, _ = question
        if read == "tables":
            return self._db.tables()
        if (name, drops) not in self._tables:
            self._tables[name, drops] = self._db.table(name) if name else self._db
        return questions.ask(self._tables[name, drops], question)

    def contents(self):
        return workload.contents(self._db)

    def verify(self):
        self._db.verify()

    def hold(self, name):
        """Begin a read transaction and, apart from it, an iterator. Return its first entries."""
        self.let_go()
        self._txn = self._db.transaction()
        self._iterator = iter(self._db.table(name).items())
        return list(islice(self._iterator, 3))

    def ask_held(self, question):
        read, name, _ = question
        if read == "tables":
            return self._txn.tables()
        return questions.ask(self._txn.table(name), question)

    def finish_iterator(self):
        return list(self._iterator)

    def let_go(self):
        if self._txn is not None:
            self._txn.rollback()
        self._txn = self._iterator = None

    # Writing

    def commit(self, changes):
        workload.commit(self._db, changes)

    def commit_each(self, commits):
        """Whether each one was accepted."""
        accepted = [False] * len(commits)
        for i, changes in enumerate(commits):
            with suppress(keystore.Error):
                self.commit(changes)
                accepted[i] = True
        return accepted

    def die_in_commit(self, changes, delay):
        threading.Timer(delay, os.kill, [os.getpid(), signal.SIGKILL]).start()
        sys.setswitchinterval(1e-5)
        self.commit(changes)
        threading.Event().wait()

    def new_epoch(self, name):
        self._db.table(name).new_epoch()

    def compact(self, pause_at=None):
        return self._db.compact(progress=_pausing(pause_at))

    def backup(self, path, pause_at=None):
        self._db.backup(path, progress=_pausing(pause_at))


PAUSED = "paused"


def _pausing(share):
    """A progress callback that, once `share` of the work is done, waits for one message."""

    def progress(done, total):
        nonlocal share
        if share is not None and done >= share * total:
            share = None
            _reply(PAUSED)
            pickle.load(sys.stdin.buffer)

    return progress
