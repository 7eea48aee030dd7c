"""A server's tables and a replica, as format 3 wrote them. Every later release must load them.

`python -m tests.sharing.test_fixture NEW_FOLDER` writes them. Never do so for a released format.
"""

import shutil
import subprocess
import sys
import zlib
from pathlib import Path
from struct import unpack

import keystore
from tests.format_reader.fields import unseal
from tests.format_reader.store import read_records, tables
from tests.sharing.servers import Postgres, program, sql

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-3" / "shared"
EARLY = {f"place/{number * 7919 % 1000:03}": number for number in range(600)}
LATE = {key: value for key, value in EARLY.items() if not key.startswith("place/1")} | {"new": 1}
LARGE = {b"large": bytes(range(256)) * 20}


def make(folder):
    """The replica is some commits behind the server, which also has a dropped store."""
    with Postgres() as server:
        url, early, late = server.url, server.home / "early", server.home / "late"
        keystore.connect(url, name="dropped", replica=late).close()
        keystore.drop_store(url, name="dropped")
        with keystore.connect(url, name="plätze", replica=early, keys="str", values="int") as db:
            db.update(EARLY)
        with keystore.connect(url, name="plätze", replica=late) as db:
            db.range(prefix="place/1").delete()
            db["new"] = 1
            db.table("other").update(LARGE)
        shutil.copytree(early, folder / "replica", ignore=lambda *_: ["lock.mdb", "checked"])
        command = [program("pg_dump"), "--no-owner", "--inserts", url]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        kept = [it for it in lines.splitlines() if it and not it.startswith(("--", "\\", "SET "))]
        (folder / "server.sql").write_text("\n".join(kept) + "\n")


def test_the_saved_tables_and_replica_can_be_read_and_written(url, connect, tmp_path, caplog):
    sql(url, (FIXTURE / "server.sql").read_text())
    shutil.copytree(FIXTURE / "replica", tmp_path / "a")
    with keystore.open(tmp_path / "a", readonly=True) as db:
        assert dict(db.items()) == EARLY
    assert keystore.list_stores(url) == ["plätze"]
    file = (tmp_path / "a" / "data.mdb").stat().st_ino
    old, new = (connect(url, machine, name="plätze") for machine in "ab")
    for db in (old, new):
        db.verify()
        assert (dict(db.items()), dict(db.table("other").items())) == (LATE, LARGE)
    assert (tmp_path / "a" / "data.mdb").stat().st_ino == file and not caplog.text
    old["new"] = 2
    assert new["new"] == 2


def test_they_are_as_the_format_page_says(url):
    sql(url, (FIXTURE / "server.sql").read_text())
    query = "SELECT id, version, digest, size FROM keystore_stores WHERE name = %s"
    ((store, version, digest, size),) = sql(url, query, "plätze".encode())
    rows = sql(url, f"SELECT key, value, checksum FROM keystore_{store:016x}_records ORDER BY key")
    assert all(checksum == zlib.crc32(key + value) for key, value, checksum in rows)
    assert (version, digest) == (1, sum(row[2] for row in rows))
    assert size == sum(100 + len(key + value) for key, value, _ in rows)
    table = tables({key: value for key, value, _ in rows})[""]
    assert dict(zip(table.keys(), table.values(), strict=True)) == LATE
    records = read_records(FIXTURE / "replica")
    position = unpack("<8q", unseal(b"\0follows", records.pop(b"\0follows")))
    assert position[0] == store
    assert position[6] == sum(zlib.crc32(key + value) for key, value in records.items())
    query = f"SELECT parent FROM keystore_{store:016x}_history WHERE start = %s"
    assert sql(url, query, position[3]) == [(position[2],)]


if __name__ == "__main__":
    make(Path(sys.argv[1]))
