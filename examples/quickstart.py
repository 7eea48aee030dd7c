"""Store the file paths of this Python installation, scan a prefix, and compare with plain LMDB."""

import os
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path

import lmdb

import keystore


def installed_files(root: str) -> Iterator[tuple[str, str]]:
    """Each file's path, with its size as text."""
    for folder, _, names in os.walk(root):
        for name in names:
            path = os.path.join(folder, name)
            yield path, str(os.lstat(path).st_size)


def write_plain_lmdb(folder: Path, files: dict[str, str]) -> None:
    """LMDB at its most compact: sorted, and appended."""
    pairs = sorted((os.fsencode(path), size.encode()) for path, size in files.items())
    with lmdb.open(str(folder), map_size=2**30) as env, env.begin(write=True) as txn:
        fitting = [pair for pair in pairs if len(pair[0]) <= env.max_key_size()]
        txn.cursor().putmulti(fitting, append=True)


def main() -> None:
    root = sysconfig.get_path("stdlib")
    files = dict(installed_files(root))

    with tempfile.TemporaryDirectory() as scratch:
        ours, plain = Path(scratch, "keystore"), Path(scratch, "lmdb")

        with keystore.open(ours, keys="str", values="str") as db:
            db.update(files)
            print(f"Loaded {len(db):,} paths from {root}\n")

            prefix = os.path.join(root, "json", "")
            found = db.range(prefix=prefix)
            print(f"{found.count()} start with {prefix}. The last five:")
            for path, size in db.range(prefix=prefix, reverse=True, limit=5).items():
                print(f"  {path}  ({size} bytes)")

        write_plain_lmdb(plain, files)
        our_bytes, plain_bytes = ((path / "data.mdb").stat().st_size for path in (ours, plain))

    print(f"\nplain LMDB {plain_bytes:>12,} bytes")
    print(f"keystore   {our_bytes:>12,} bytes, {our_bytes / plain_bytes:.0%} of that")


if __name__ == "__main__":
    main()
