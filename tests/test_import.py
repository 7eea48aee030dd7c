"""What `import keystore` loads, and where it refuses to load."""

import subprocess
import sys
import uuid

import keystore


def run(program, *arguments):
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_python_with_the_gil_forced_off_is_refused():
    done = run("import sys; sys._is_gil_enabled = lambda: False; import keystore")
    assert "ImportError: keystore needs the GIL" in done.stderr


LISTING = """
import sys
before = set(sys.modules)
import keystore
imported = set(sys.modules)
with keystore.open(sys.argv[1], sync=False, keys="tuple", values="json") as db:
    db.update({("user", i): [i] for i in range(5000)})
    for i in range(300):
        db["page", i] = db["user", i]
    assert db.range(prefix=("user",)).delete() == 5000 and len(list(db.items())) == 300
print(*imported - before)
print(*set(sys.modules) - imported)
"""
SLOW = {
    *("dataclasses", "decimal", "fractions", "hashlib", "inspect", "logging", "numbers"),
    *("platform", "random", "shutil", "uuid", "zstandard"),
    *("keystore._admin", "keystore._cli", "keystore._expiry", "keystore.codec._coders"),
}


def test_only_what_reads_and_writes_need_is_imported_and_all_of_that_at_once(tmp_path):
    """A late import would slow the first call, and fail in a `__del__` as Python exits."""
    at_once, later = run(LISTING, tmp_path / "db").stdout.splitlines()
    assert "keystore._txn.state" in at_once.split()
    assert not SLOW & set(at_once.split())
    assert not [name for name in later.split() if not name.startswith("lmdb")]


def test_the_names_that_are_imported_on_demand_are_listed_and_others_refused():
    for package in (keystore, keystore.codec):
        assert set(package.__all__) <= set(dir(package))
        assert all(getattr(package, name) for name in package.__all__)
        assert not hasattr(package, "missing")


AT_EXIT = """
import os, sys, keystore

class Late:
    def __init__(self):
        self.db = keystore.open(sys.argv[1], sync=False)

    def __del__(self):
        self.db.update((b"%d" % i, b"") for i in range(100))
        self.db.verify()
        self.db.new_epoch()
        os.write(1, b"%d %d" % (self.db.stats().entries, sys.is_finalizing()))

late = Late()
"""


def test_a_store_that_is_open_at_exit_can_still_do_what_is_imported_late(tmp_path):
    done = run(AT_EXIT, tmp_path / "db")
    assert (done.stderr, done.stdout) == ("", "100 1")


LATE_CODECS = """
import sys, keystore

class Late:
    def __init__(self):
        self.db, self.write = keystore.open(sys.argv[1]), sys.stdout.write
    def __del__(self):
        for codec in ("zstd", "dynamic", "auto"):
            table = self.db.table(codec, value_codec=codec)
            table[b"key"] = b"value " * 9
            self.write(f"{len(table[b'key'])} ")
        self.write(str(self.db.table("ids").first()[0][0].int))

late = Late()
"""


def test_a_del_at_exit_can_be_the_first_to_need_a_value_codec_or_a_uuid(tmp_path):
    with keystore.open(tmp_path / "db") as db:
        db.table("ids", keys="tuple")[(uuid.UUID(int=7),)] = b""
    done = run(LATE_CODECS, tmp_path / "db")
    assert (done.stderr, done.stdout) == ("", "54 54 54 7")
