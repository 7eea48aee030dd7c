"""What users see of the package is named by public, stable names."""

import copy
import pickle
import pickletools
import re
import traceback
from pathlib import Path

import pytest

import keystore
from keystore._errors import InvalidError, TimedOutError


def test_a_ranges_repr_shows_its_bounds(open_store):
    db = open_store(keys="tuple")
    assert repr(db.range(prefix=())) == f"<keystore.Range(prefix=()) of {db!r}>"
    view = db.range((1,), ("z",), reverse=True, include_start=False, include_stop=True)
    arguments = "start=(1,), stop=('z',), reverse=True, include_start=False, include_stop=True"
    assert repr(view) == f"<keystore.Range({arguments}) of {db!r}>"


def test_views_and_classes_have_public_names(db):
    for view, name in [(db.keys(), "Keys"), (db.values(), "Values"), (db.items(), "Items")]:
        assert repr(view) == f"{name}View({db!r})"
    for name in set(keystore.__all__) - {name for name in keystore.__all__ if name.islower()}:
        assert repr(getattr(keystore, name)) == f"<class 'keystore.{name}'>"
    assert isinstance(db.range(), keystore.Range)


def test_methods_name_no_private_class(db):
    with db.transaction() as txn:
        for method in (db.get, db.put, txn.get, db.range().count):
            assert repr(method).startswith(f"<bound method {method.__name__} of <keystore.")


def test_a_wrong_call_names_no_private_class(db):
    with pytest.raises(TypeError, match=r"^OrderedMap.range\(\) got an unexpected"):
        db.range(step=1)
    with pytest.raises(TypeError, match="'Range' has no len"):
        len(db.range())


@pytest.mark.parametrize(
    ("kind", "builtin"), [(InvalidError, ValueError), (TimedOutError, TimeoutError)]
)
def test_an_error_of_two_kinds_shows_as_error_and_survives_pickling(kind, builtin):
    error = kind("why")
    error.detail = 1
    for seen in (error, pickle.loads(pickle.dumps(error)), copy.copy(error)):
        assert traceback.format_exception_only(seen) == ["keystore.Error: why\n"]
        assert (repr(seen), seen.detail) == ("Error('why')", 1)
        assert isinstance(seen, keystore.Error) and isinstance(seen, builtin)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_pickled_table_names_no_private_module(db, protocol):
    for table in (db, db.table("named")):
        table[b"name"] = table.name.encode()
        data = pickle.dumps(table, protocol)
        assert not any("keystore._" in str(word) for _, word, _ in pickletools.genops(data))
        twin = pickle.loads(data)
        assert (type(twin), twin[b"name"]) == (type(table), table.name.encode())


def test_the_path_is_absolute_and_has_no_links(tmp_path, monkeypatch):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    monkeypatch.chdir(tmp_path)
    with keystore.open("link/db") as db:
        assert db.path == db.table("t").path == str(tmp_path.resolve() / "real" / "db")


def test_the_version_is_the_one_that_a_build_takes():
    pyproject = Path(__file__).parents[2] / "pyproject.toml"
    assert 'version = { attr = "keystore.__version__" }' in pyproject.read_text()
    assert re.fullmatch(r"\d+\.\d+\.\d+\S*", keystore.__version__)
