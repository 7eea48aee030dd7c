"""Real pre-fork servers, whose master opens the store and whose workers inherit it."""

import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib.util import find_spec

import lmdb
import pytest

import keystore

from ..store.processes import PATIENCE

APPLICATION = """
import os, time, keystore
db = keystore.open("db", values="int", sync=False)
db[b"n"] = 0

def application(request, respond):
    with db.transaction(write=True) as txn:
        count = txn[b"n"] + 1
        time.sleep(0.005)
        txn[b"n"] = count
    assert dict(db.items())[b"n"] >= count
    body = b"%d %d" % (count, os.getpid())
    respond("200 OK", [("Content-Length", str(len(body)))])
    return [body]
"""

UWSGI = "--module app --http-socket fd://{fd} --processes 3 --need-app --disable-logging"
GUNICORN = "app --bind fd://{fd} --workers 3 --preload"
STARTS = {
    "pyuwsgi": "import pyuwsgi; pyuwsgi.run()",
    "gunicorn": "from gunicorn.app.wsgiapp import run; run()",
}
# The modules that must be installed, and the server's arguments.
SERVERS = {
    "uwsgi": (["pyuwsgi"], UWSGI),
    "uwsgi with threads": (["pyuwsgi"], UWSGI + " --master --threads 2"),
    "gunicorn": (["gunicorn"], GUNICORN),
    "gunicorn with gevent": (["gunicorn", "gevent"], GUNICORN + " --worker-class gevent"),
}


@contextmanager
def serving(folder, name):
    """Gives the address of the server, on a socket of our own."""
    modules, arguments = SERVERS[name]
    if not all(map(find_spec, modules)):
        pytest.skip(f"needs {' and '.join(modules)}")
    (folder / "app.py").write_text(APPLICATION)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        fd = listener.fileno()
        command = [sys.executable, "-c", STARTS[modules[0]], *arguments.format(fd=fd).split()]
        # It must have the same builds of both packages as this process.
        roots = [os.path.dirname(package.__path__[0]) for package in (keystore, lmdb)]
        paths = os.pathsep.join([*roots, str(folder)])
        environment = os.environ | {"PYTHONPATH": paths, "HOME": str(folder)}
        with subprocess.Popen(
            command, cwd=folder, env=environment, pass_fds=[fd], start_new_session=True
        ) as server:
            try:
                yield listener.getsockname()
            finally:
                os.killpg(server.pid, signal.SIGKILL)


def request(address):
    with socket.create_connection(address, PATIENCE) as line:
        line.sendall(b"GET / HTTP/1.0\r\n\r\n")
        head, body = line.makefile("rb").read().split(b"\r\n\r\n")
    assert b" 200 " in head
    return tuple(map(int, body.split()))


@pytest.mark.parametrize("name", SERVERS)
def test_workers_lose_no_update_and_keep_no_lock(tmp_path, name):
    with serving(tmp_path, name) as address, ThreadPoolExecutor(6) as clients:
        answers = []
        while len({pid for _, pid in answers}) < 2 and len(answers) < 3000:
            answers += clients.map(request, [address] * 30)
        assert len({pid for _, pid in answers}) > 1
        assert sorted(count for count, _ in answers) == list(range(1, len(answers) + 1))
        with keystore.open(tmp_path / "db", sync=False) as db:
            db.transaction(write=True, timeout=5).rollback()
            size = db.stats().file_bytes
            for turn in range(500):
                db[b"other"] = turn
            assert db.stats().file_bytes < size + 300_000
        assert request(address)[0] == len(answers) + 1
