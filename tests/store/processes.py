"""Real processes and threads for tests, with a limit on every wait so that a deadlock fails."""

import copyreg
import faulthandler
import inspect
import multiprocessing
import os
import pickle
import random
import signal
import sys
import threading
import time
import traceback
from concurrent.futures import Future
from contextlib import contextmanager
from functools import wraps

import pytest

import keystore
from keystore._storage.handle import Handle

if sys.platform == "win32":
    fcntl = resource = None  # tests/skips.py leaves out the tests that need them
else:
    import fcntl
    import resource  # noqa: F401

PATIENCE = 60 if hasattr(os, "fork") else 240  # seconds. Spawning is slow, above all under Wine.

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's /proc")
HAS_DESCRIPTION_LOCKS = sys.platform == "win32" or hasattr(fcntl, "F_OFD_SETLK")
IS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0
CAN_FORK = hasattr(os, "fork")
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # on Windows, any signal just ends a process
needs_description_locks = pytest.mark.skipif(
    not HAS_DESCRIPTION_LOCKS, reason="needs locks that belong to an open file"
)


class Child:
    """Runs a function in a forked process. A generator stops at each `yield` until `next`.

    Where there is no fork, the function and its arguments are pickled, so a store is opened anew.
    """

    def __init__(self, function, *args):
        self._line, theirs = multiprocessing.Pipe()
        self._paused = False
        if CAN_FORK:
            self.pid = os.fork()
            if not self.pid:
                _serve(theirs, function, args)
        else:
            self._process = _spawn(theirs, function, args)
            self.pid = self._process.pid
        theirs.close()

    def __next__(self):
        """What it yields or returns next. EOFError if it has died."""
        self.resume()
        self._paused = True
        if not self._has_answered(PATIENCE):
            if CAN_FORK:
                os.kill(self.pid, signal.SIGUSR1)
                time.sleep(0.2)
            raise TimeoutError("the child hangs; its stacks are on stderr")
        failure, value = self._line.recv()
        assert not failure, failure
        return value

    def resume(self):
        """Let it go on from its `yield`, without waiting for the next."""
        if self._paused:
            self._line.send(None)
        self._paused = False

    def is_running(self):
        """Whether it is yet to yield, return or fail."""
        return not self._has_answered(0)

    def _has_answered(self, patience):
        try:
            return self._line.poll(patience)
        except BrokenPipeError:  # how Windows tells that it has died
            return True

    def kill(self):
        if self.pid:
            if CAN_FORK:
                os.kill(self.pid, KILL)
                os.waitpid(self.pid, 0)
            else:
                self._process.kill()
                self._process.join()
            self._line.close()
            self.pid = 0

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()


def _spawn(line, function, args):
    """The child gets the package's limits as this process has them, since tests shrink them.

    Ends of pipes must come last among the arguments, and only `multiprocessing` can pass them on.
    """
    import cloudpickle

    pipes = [argument for argument in args if hasattr(argument, "send_bytes")]
    args = args[: len(args) - len(pipes)]
    limits = [
        (module, name, value)
        for title, module in sorted(sys.modules.items())
        if title.startswith("keystore.")
        for name, value in vars(module).items()
        if name.isupper() and type(value) in (int, float)
    ]
    work = cloudpickle.dumps(limits), cloudpickle.dumps((function, args)), *pipes
    process = multiprocessing.Process(target=_serve, args=(line, _unpickle_and_call, work))
    process.start()
    return process


def _unpickle_and_call(limits, work, *pipes):
    faulthandler.dump_traceback_later(PATIENCE - 5)
    for limit in pickle.loads(limits):
        setattr(*limit)
    function, args = pickle.loads(work)
    return function(*args, *pipes)


if not CAN_FORK:
    copyreg.pickle(Handle, lambda old: (Handle, (old.path, old.readonly, old.sync, False)))


def _serve(line, function, args):
    try:
        if CAN_FORK:
            faulthandler.register(signal.SIGUSR1, file=sys.__stderr__)
        result = function(*args)
        if inspect.isgenerator(result):
            for value in result:
                line.send((None, value))
                line.recv()
            result = None
        line.send((None, result))
    except BaseException:
        line.send((traceback.format_exc(), None))
    finally:
        os._exit(0)


def in_child(function, *args):
    with Child(function, *args) as child:
        return next(child)


def isolated(test):
    """Run a test in a process of its own: it may change limits, or hang if it fails."""

    @wraps(test)
    def run(**fixtures):
        in_child(lambda: test(**fixtures))

    return run


def in_thread(function, *args):
    """A future that is done once the thread has begun to exit."""
    future = Future()

    def run():
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def press_ctrl_c():
    """From another thread than the main one."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    else:
        signal.raise_signal(signal.SIGINT)  # Windows, too, handles it in a thread of its own


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


@contextmanager
def at_call(number, action):
    """Run `action` at the `number`th point where Python could run a signal handler.

    These are the entries to functions and the returns from built-in ones. The list that this gives
    holds the count of the points passed.
    """
    passed = [0]

    def profile(frame, event, argument):
        if event in ("call", "c_return") and "keystore" in frame.f_globals.get("__name__", ""):
            passed[0] += 1
            if passed[0] == number:
                action()

    sys.setprofile(profile)
    try:
        yield passed
    finally:
        sys.setprofile(None)


def entries(count, seed=0, size=8):
    rng = random.Random(seed)
    stems = [b"user/", b"order/2024-", b"page/Ada_", b"page/Alan_"]
    return {rng.choice(stems) + b"%d.%d" % (seed, i): rng.randbytes(size) for i in range(count)}


def make(path, content, **options):
    with keystore.open(path, sync=False, **options) as db:
        db.update(content)
    return content


def contents(path):
    """All that a store's default table holds, once the store has verified."""
    with keystore.open(path, readonly=True) as db:
        db.verify()
        return dict(db.items())


def churn(db, keys, rounds=6):
    """Overwrite `keys` until LMDB has reused all the pages that no reader holds."""
    for turn in range(rounds):
        db.update(dict.fromkeys(keys, b"turn %d" % turn))


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
