"""Helpers for tests of records, below the tables."""

import os
import platform
import shlex
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import lmdb
import pytest

from keystore._storage.handle import Handle

FIRST, END = b"\x01", b"\xff" * 512  # all keys but the header's lie between


def open_handle(path, readonly=False, sync=False):
    return Handle(str(path), readonly, sync, create=not readonly)


def write(handle, content):
    with handle.begin(write=True) as records:
        for key, value in content.items():
            records.put(key, value)
        records.commit()


def read(handle):
    with handle.begin() as records:
        return dict(records.between(FIRST, END))


def numbered(count, value=b"first", size=200):
    return {b"key %05d" % n: (b"%d %s" % (n, value)).ljust(size) for n in range(count)}


def overwrite(handle, count):
    """Rewrite `numbered` records until LMDB has reused all the pages that no reader holds."""
    for turn in range(6):
        write(handle, numbered(count, b"turn %d" % turn))


def preloading(source, folder, *flags):
    """The environment for a program that is to run with a C file of this folder preloaded."""
    if platform.libc_ver()[0] != "glibc":
        pytest.skip("needs Linux and glibc")
    library, compiler = folder / "preloaded.so", shlex.split(os.environ.get("CC", "cc"))
    source = Path(__file__).with_name(source)
    subprocess.run([*compiler, *flags, "-shared", "-fPIC", "-o", library, source], check=True)
    return os.environ | {"LD_PRELOAD": str(library)}


@contextmanager
def mounted(kind, options, folder):
    command = ["mount", "-t", kind, "-o", options, kind, folder]
    if not shutil.which("mount") or subprocess.run(command, check=False).returncode:
        pytest.skip(f"needs the right to mount {kind}")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def plain_lmdb(path, **options):
    return lmdb.open(str(path), 1 << 28, lib_version=0, **options)
