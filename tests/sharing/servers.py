"""Real servers on loopback, in temporary folders, and a proxy that makes faults of the network.

As a program, this runs a command and lends it a server. That is for tests under Wine.
"""

import glob
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

# PostgreSQL and pgbouncer refuse to run as root.
IS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0
AS_USER = {"user": "nobody", "group": 65534, "extra_groups": []} if IS_ROOT else {}
LENT_PORT = "KEYSTORE_SERVER_PORT"
QUIET = {"stdout": subprocess.DEVNULL, "cwd": "/", **AS_USER}


def program(name):
    """Debian keeps the server's programs off the path. KEYSTORE_POSTGRES names another folder."""
    folders = [
        os.environ.get("KEYSTORE_POSTGRES", ""),
        *glob.glob("/usr/lib/postgresql/*/bin")[-1:],
    ]
    folders += [os.environ.get("PATH", ""), "/usr/sbin"]
    return shutil.which(name, path=os.pathsep.join(filter(None, folders)))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def url_of(*ports, database="postgres", user="postgres"):
    hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
    return f"postgresql://{user}@{hosts}/{database}?sslmode=disable&gssencmode=disable"


def sql(url, statement, *arguments):
    import psycopg

    with psycopg.connect(url, autocommit=True, connect_timeout=20) as connection:
        cursor = connection.execute(statement, arguments or None)
        return cursor.fetchall() if cursor.description else None


class Daemon:
    """A process of ours that listens on `port`, with its files in `home`."""

    def __init__(self):
        self.home, self.port = Path(tempfile.mkdtemp(prefix="keystore-server-")), free_port()
        self.url, self.process = url_of(self.port), None
        if IS_ROOT:
            shutil.chown(self.home, "nobody")

    def launch(self, *command):
        import psycopg

        with open(self.home / "log", "ab") as log:
            self.process = subprocess.Popen(command, stderr=log, **QUIET)
        deadline = time.monotonic() + 60
        while True:
            with suppress(psycopg.OperationalError):
                return sql(self.url, "SELECT 1")
            is_starting = self.process.poll() is None and time.monotonic() < deadline
            assert is_starting, (self.home / "log").read_text()
            time.sleep(0.03)

    def stop(self, how=None):
        """By default as in a crash, with no checkpoint."""
        if self.process is not None:
            self.process.send_signal(how or signal.SIGQUIT)
            self.process.wait(60)
            self.process = None

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()
        shutil.rmtree(self.home)


class Postgres(Daemon):
    """A new server, or a copy of a running one: its standby, or a backup of it."""

    def __init__(self, copy_of=None, standby=False, durable=False):
        super().__init__()
        self.data, self._durable = self.home / "data", durable
        if copy_of is None:
            command = ["initdb", "-A", "trust", "-U", "postgres", "-N", "-E", "UTF8", "--locale=C"]
            command += [] if durable else ["--wal-segsize=1"]
        else:
            command = ["pg_basebackup", "-d", copy_of.url, "-c", "fast", "-N", *["-R"] * standby]
        subprocess.run([program(command[0]), *command[1:], "-D", self.data], check=True, **QUIET)
        rules = self.data / "pg_hba.conf"
        rules.write_text("host all guarded 127.0.0.1/32 scram-sha-256\n" + rules.read_text())
        self.start()

    def start(self):
        settings = ["listen_addresses=127.0.0.1", f"port={self.port}", "unix_socket_directories="]
        settings += [] if self._durable else ["fsync=off", "wal_keep_size=256MB"]
        self.launch(program("postgres"), "-D", self.data, *(f"--{it}" for it in settings))

    def set(self, name, value):
        sql(self.url, f"ALTER SYSTEM SET {name} = '{value}'")
        sql(self.url, "SELECT pg_reload_conf()")

    def promote(self):
        assert sql(self.url, "SELECT pg_promote()") == [(True,)]


class Bouncer(Daemon):
    """pgbouncer in transaction mode, which gives each transaction another session if it can."""

    def __init__(self, server):
        super().__init__()
        (self.home / "users").write_text('"postgres" ""\n')
        (self.home / "ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={server.port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            f"auth_type = trust\nauth_file = {self.home / 'users'}\npool_mode = transaction\n"
            "default_pool_size = 4\nserver_round_robin = 1\n"
            "server_reset_query_always = 1\n"
        )
        self.launch(program("pgbouncer"), self.home / "ini")

    def stop(self):
        """It has no handler for SIGQUIT, which a shell's background job ignores."""
        super().stop(signal.SIGKILL)


class Proxy:
    """Passes connections on to a port of ours.

    `faults` says what happens to each of the next commits: "request" loses it on its way to the
    server, "reply" loses the answer, and "silence" loses it and leaves the server's end open.
    `state` is "up", "down" (it closes all connections) or "mute" (it passes nothing on).
    """

    def __init__(self, port):
        self.target, self.faults, self.state, self.after_fault = port, [], "up", "up"
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port, self._is_open = self._listener.getsockname()[1], True
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with self._listener:
            while self._is_open:
                if select.select([self._listener], [], [], 0.05)[0]:
                    client, _ = self._listener.accept()
                    threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with client, suppress(OSError), socket.socket() as server:
            try:
                server.connect(("127.0.0.1", self.target))
                for end in (client, server):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._relay(client, server)
            finally:
                for end in (client, server):  # A forked child may have a copy of either.
                    with suppress(OSError):
                        end.shutdown(socket.SHUT_RDWR)

    def _relay(self, client, server):
        while self._is_open and self.state != "down":
            ready = select.select([client, server], [], [], 0.02)[0]
            if self.state != "up":
                time.sleep(0.01)
                continue
            for source in ready:
                if not (data := source.recv(1 << 20)):
                    return
                if source is client and self.faults and b"keystore_stores SET number" in data:
                    return self._break(self.faults.pop(0), data, client, server)
                (server if source is client else client).sendall(data)

    def _break(self, fault, data, client, server):
        if fault == "reply":
            server.sendall(data)
            server.recv(1)
        self.state = self.after_fault
        if fault == "silence":
            client.shutdown(socket.SHUT_RDWR)
            while self._is_open and not select.select([server], [], [], 0.05)[0]:
                pass

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._is_open = False


if __name__ == "__main__":
    with Postgres() as lent:
        sys.exit(subprocess.call(sys.argv[1:], env=os.environ | {LENT_PORT: str(lent.port)}))
