"""Each commit is flushed as its own handle says, and in the right order."""

import re
import shutil
import subprocess
import sys

import pytest

PROGRAM = """
import os, sys, keystore
path = sys.argv[1]
keystore.open(path, sync=False).update({b"a": b"", b"b": b""})
reader = keystore.open(path, readonly=True)
keys = iter(reader)
hasty, durable = keystore.open(path, sync=False), keystore.open(path)
for db in (hasty, durable, hasty, durable):
    os.access("STEP", 0)
    db[b"c"] = os.urandom(4)
os.access("STEP", 0)
hasty.sync()
os.access("STEP", 0)
"""


def test_handles_with_and_without_sync_share_a_store(tmp_path):
    strace = ["strace", "-y", "-s0", "-o", tmp_path / "log"]
    if not shutil.which("strace") or subprocess.run([*strace, "true"], check=False).returncode:
        pytest.skip("needs strace")
    calls = "trace=access,faccessat,openat,pwrite64,writev,pwritev,fdatasync,fsync"
    subprocess.run(
        [*strace, "-e", calls, sys.executable, "-c", PROGRAM, tmp_path / "db"], check=True
    )
    steps, synchronous = [""], {}
    for line in (tmp_path / "log").read_text().splitlines():
        if "STEP" in line:
            steps.append("")
        elif opened := re.match(r"openat.* = (\d+)<", line):
            synchronous[opened[1]] = "O_DSYNC" in line
        elif call := re.match(r"(\w+)\((\d+)<[^>]*data.mdb>(?:, .*, (\d+), \d+\))?", line):
            if "sync" in call[1]:
                steps[-1] += "flush "
            elif call[3] == "120":
                steps[-1] += "meta flush " if synchronous[call[2]] else "meta "
            elif not steps[-1].endswith("pages "):
                steps[-1] += "pages "
    assert steps[1:-1] == ["pages meta ", "pages flush meta flush "] * 2 + ["flush "]
