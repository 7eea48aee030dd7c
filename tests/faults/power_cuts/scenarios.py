"""The runs that are cut. Each takes a `recording.Run`."""

import os
from pathlib import Path

import keystore
from tests.faults import workload
from tests.fixtures import contents as fixture


def _filled(run, count=300, names=("",), **options):
    db = run.open(**options)
    changes = [("create", name) for name in names]
    changes += [workload.load(run.rng, name, count) for name in names]
    run.commit(db, changes, "a first load", durable=options.get("sync", True))
    return db


def creating(run):
    with run.open() as db:
        run.edit(db, 3)
    with run.open() as db:
        run.edit(db, 3)


def creating_with_parent_folders(run):
    run.name = "new/folders/store"
    creating(run)


def small_commits(run):
    with _filled(run) as db:
        for _ in range(25):
            run.edit(db, run.rng.choice([1, 1, 5, 40]))


def a_large_commit(run):
    with _filled(run) as db:
        run.edit(db, 5)
        run.commit(db, [workload.load(run.rng, "", 1200)], "a large update")
        run.edit(db, 500, doing="a large transaction")
        run.edit(db, 1)


def large_values(run):
    with _filled(run, 90, ["large values", "long keys"]) as db:
        for _ in range(8):
            run.edit(db, run.rng.choice([1, 4]), doing="a commit of large values")


def range_deletes(run):
    with _filled(run, 600) as db:
        for _ in range(4):
            run.commit(db, [workload.range_delete(run.rng, run.model, "")], "a range delete")
            run.edit(db, 10)
        run.commit(db, [("clear", "")], "clearing")
        run.edit(db, 10)


def several_tables(run):
    with _filled(run, 60, ["", "counters", "zstd", "typed"]) as db:
        for _ in range(5):
            run.edit(db, 12, doing="a commit to several tables")
        run.commit(db, [("create", "dynamic")], "creating a table")
        run.commit(db, [("drop", "counters"), workload.load(run.rng, "dynamic", 20)], "a drop")
        run.edit(db, 12, doing="a commit to several tables")


def moving_to_a_new_epoch(run):
    with _filled(run, 500) as db:
        first = db.stats().epoch
        for _ in range(2):
            with run.step("starting an epoch"):  # which first finishes the move to the last one
                db.new_epoch()
            for _ in range(6):
                changes = workload.edits(run.rng, run.model, 15, kind="urls")
                run.commit(db, changes, "a commit in a new epoch")
        assert db.stats().epoch >= first + 2


def compacting(run):
    with _filled(run, 200, ["", "large values"]) as db:
        run.edit(db, 30)
        with run.step("compacting into a new file"):
            assert db.compact()
        run.edit(db, 5)
        with db.transaction(), run.step("compacting in place"):
            assert not db.compact()
        run.edit(db, 5)


def backing_up(run):
    with _filled(run, 200, ["", "large values"]) as db:
        run.edit(db, 10)
        run.backup(db, "backup")
        run.edit(db, 10)


def backing_up_with_parent_folders(run):
    with _filled(run, 50) as db:
        run.backup(db, "new/folders/backup")


def upgrading_format_1(run):
    original = Path(fixture.__file__).parent / "format-1/store/data.mdb"
    run.path.mkdir()
    (run.path / "data.mdb").write_bytes(original.read_bytes())
    run.model = {name: entries for name, (_, entries) in fixture.TABLES.items()}
    with run.step("flushing the copy"):
        for path in (run.path / "data.mdb", run.path, run.root):
            fd = os.open(path, os.O_RDONLY)
            os.fsync(fd)
            os.close(fd)
    names = ["surveyed", "dynamic", "long keys", "zstd", "empty"]
    with run.open() as db:
        for step in range(4):
            changes = workload.edits(run.rng, run.model, run.rng.choice([1, 20]), names)
            changes += [("put", "", fixture.url(step), "changed")] * (step % 2)
            run.commit(db, changes, "a write to a store of format 1")


def _beside(run, **options):
    """Durable commits, while a handle that was opened first, with `options`, is reading."""
    _filled(run).close()
    with keystore.open(run.path, **options) as other:
        keys = iter(other)
        next(keys)
        with run.open() as db:
            for _ in range(4):
                run.edit(db, 5, doing="a commit beside another handle")


def beside_a_read_only_handle(run):
    _beside(run, readonly=True)


def beside_a_handle_without_sync(run):
    _beside(run, sync=False)


def a_durable_commit_after_others_that_were_not(run):
    with _filled(run, sync=False) as careless:
        for _ in range(3):
            run.edit(careless, 20, doing="a commit without sync", durable=False)
            with keystore.open(run.path) as db:
                for _ in range(2):
                    run.edit(db, 5)


def syncing_on_request(run):
    with _filled(run, sync=False) as db:
        for _ in range(4):
            with run.step("sync()"):
                db.sync()
            run.edit(db, 20, doing="a commit without sync", durable=False)
        with run.step("compacting without sync", durable=False):
            db.compact()
        with run.step("sync()"):
            db.sync()


ALL = [
    creating,
    creating_with_parent_folders,
    small_commits,
    a_large_commit,
    large_values,
    range_deletes,
    several_tables,
    moving_to_a_new_epoch,
    compacting,
    backing_up,
    backing_up_with_parent_folders,
    upgrading_format_1,
    beside_a_read_only_handle,
    beside_a_handle_without_sync,
    a_durable_commit_after_others_that_were_not,
    syncing_on_request,
]
