"""Salvages a damaged copy of a store, and holds the result and its report to the truth."""

import shutil

import keystore

BLOCK = 4096


def zeroed(data, block):
    return data[: block * BLOCK] + bytes(BLOCK) + data[(block + 1) * BLOCK :]


def flipped(data, bit):
    return data[: bit // 8] + bytes([data[bit // 8] ^ 1 << bit % 8]) + data[bit // 8 + 1 :]


def salvaged(subject, data, folder):
    """Return the share of the entries that came back with their right values, and the report."""
    damaged, new = folder / "damaged", folder / "new"
    shutil.rmtree(new, ignore_errors=True)
    damaged.mkdir(exist_ok=True)
    (damaged / "data.mdb").write_bytes(data)
    report = keystore.salvage(damaged, new)
    assert [path.name for path in damaged.iterdir()] == ["data.mdb"]
    assert (damaged / "data.mdb").read_bytes() == data
    told, right = {table["table"]: table for table in report["tables"]}, 0
    with keystore.open(new, readonly=True) as db:
        db.verify()
        assert {"", *db.tables()} == {"", *told}
        for name in told.keys() - subject.tables.keys():
            assert told[name]["out_of_date"] or not told[name]["saved"], f"{name!r} is back"
        for name, expected in subject.tables.items():
            if name in told:
                found = dict(db.table(name).items())
                right += _check(found, expected, subject.history[name], told[name])
            else:
                assert report["tables_may_be_missing"], f"{name!r} is missing"
    return right / sum(map(len, subject.tables.values())), report


def _check(found, expected, history, told):
    assert told["saved"] == len(found)
    if found == expected:
        return len(found)
    wrong = found.items() - expected.items()
    assert wrong <= history, "an entry is invented"
    if not told["out_of_date"]:
        assert not wrong, "an entry is out of date"
        assert told["recorded"] == len(expected)
        for key in expected.keys() - found.keys():
            assert any(_holds(lost, key) for lost in told["lost"]), f"{key!r} is in no lost range"
    return len(found) - len(wrong)


def _holds(lost, key):
    start, stop = lost["start"], lost["stop"]
    return (start is None or start <= key) and (stop is None or key <= stop)
