import json
import math

import pytest

import keystore
from tests.cli.support import contents, read_plain


def times(path, table=""):
    with keystore.open(path, readonly=True) as db:
        entries = db.table(table)
        return entries.options["ttl"], {key: entries.time_left(key) for key in entries}


@pytest.mark.parametrize("source", ["dump", "store"])
def test_deadlines_survive_a_dump_and_a_load(cli, clock, source):
    cli("load", "db", "-", "--ttl", "60", input="a\t1\nb\t2\n")
    cli("put", "db", "b", "2", "--ttl", "inf")
    cli("put", "db", "gone", "", "--ttl", "1")
    cli("put", "db", "late", "", "--ttl", "3")
    cli("put", "db", "c", "3", "--ttl", "7.5", "--table", "t")
    clock.now += 1
    dump = cli("dump", "db")
    assert "gone" not in dump and "Infinity" not in dump
    clock.now += 4
    cli("load", "copy", "-" if source == "dump" else "db", input=dump)
    assert times("copy") == (60, {"a": 55, "b": math.inf})
    assert times("copy", "t") == (math.inf, {"c": 2.5})
    assert "OK: 3 entries" in cli("verify", "copy")


def test_only_a_dump_with_a_ttl_has_the_new_version(cli):
    cli("put", "db", "a", "1")
    assert cli("dump", "db").startswith('{"keystore_dump":1}')
    cli("ttl", "db", "--set", "5")
    assert cli("dump", "db").startswith('{"keystore_dump":2}')


def test_deadlines_are_not_lost_in_silence(cli, clock):
    cli("put", "db", "a", "1", "--ttl", "5")
    cli("put", "plain", "b", "2")
    assert "ttl --set inf" in cli.fails("load", "plain", "db")
    assert "ttl --set inf" in cli.fails("put", "plain", "b", "2", "--ttl", "5")
    assert "ttl --set 9" in cli.fails("load", "db", "-", "--ttl", "9", input="a\n")
    assert "without their deadlines" in cli.run("dump", "db", "--lmdb", "out").stderr
    assert read_plain("out")[None] == [(b"a", b"1")]


def test_times_are_shown_changed_and_purged(cli, clock):
    cli("put", "db", "a", "1")
    assert cli("ttl", "db") == "none\n"
    cli("ttl", "db", "--set", "10")
    cli("put", "db", "b", "2", "--ttl", "20")
    assert (cli("ttl", "db"), cli("ttl", "db", "b")) == ("10\n", "20.0\n")
    clock.now += 10
    cli.fails("ttl", "db", "a", status=3)
    figures = json.loads(cli("stats", "db", "--json"))
    assert (figures["ttl"], figures["entries"], figures["expired"]) == (10, 1, 1)
    assert "1 expired entry" in cli("purge", "db")
    cli("ttl", "db", "--set", "none")
    clock.now += 100
    assert contents() == {"b": "2"}


@pytest.mark.parametrize("bad", ["0", "-1", "nan", "1h"])
def test_a_bad_time_is_wrong_usage(cli, bad):
    assert "seconds" in cli.fails("put", "db", "a", "1", "--ttl", bad, status=2)
    assert "seconds" in cli.fails("ttl", "db", "--set", bad, status=2)
