"""Ways to see what a command did that do not go through the command."""

import os
import random
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import lmdb
import pytest

import keystore

# For other processes, which start in another folder and must import this same package.
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(keystore.__file__).parents[1])}


def contents(path="db", table=""):
    with keystore.open(path, readonly=True) as store:
        return dict((store.table(table) if table else store).items())


def create(entries, path="db", **options):
    with keystore.open(path, sync=False, **options) as store:
        store.update(entries)


def files(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def urls(count):
    rng = random.Random(0)
    words = ["books", "maps", "music", "news", "search", "shop", "video", "weather"]
    return [f"https://example.org/{'/'.join(rng.choices(words, k=3))}/{n}" for n in range(count)]


def write_plain(path, tables, flags=None, **options):
    """A plain LMDB database. The table None is its main database."""
    with lmdb.open(str(path), max_dbs=8, map_size=2**27, sync=False, **options) as env:
        for name, pairs in tables.items():
            db = env.open_db(name, **(flags or {})) if name else None
            with env.begin(write=True, db=db) as txn:
                for key, value in pairs:
                    txn.put(key, value)


def read_plain(path, names=()):
    with lmdb.open(str(path), max_dbs=8, readonly=True) as env, env.begin() as txn:
        main = [pair for pair in txn.cursor() if pair[0] not in names]
        subs = {name: list(txn.cursor(env.open_db(name, txn, create=False))) for name in names}
    return {None: main, **subs}


def shell(script):
    """Run a script that stops at its first failure, with `keystore` as this package's command."""
    if sys.platform == "win32":
        pytest.skip("needs a POSIX shell")
    command = f'keystore() {{ {shlex.quote(sys.executable)} -m keystore "$@"; }}\n'
    arguments = ["bash", "-e", "-o", "pipefail", "-c", command + script]
    return subprocess.run(arguments, env=ENVIRONMENT, capture_output=True, encoding="utf-8")


def loaded(cli, data, flags="", name="in.txt"):
    """The entries and the notes that loading `data` into a new store gives."""
    Path(name).write_bytes(data.encode() if isinstance(data, str) else data)
    shutil.rmtree("db", ignore_errors=True)
    result = cli.run("load", "db", name, *shlex.split(flags))
    assert result.exit_code == 0, result.stderr
    return contents(), result.stderr


def refused(cli, data, flags="", name="in.txt", status=1):
    """The message with which loading `data` into a new store fails."""
    Path(name).write_bytes(data.encode() if isinstance(data, str) else data)
    message = cli.fails("load", "refused", name, *shlex.split(flags), status=status)
    assert not Path("refused").exists()
    return message
