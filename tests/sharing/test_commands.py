"""The command line, with a server's URL in place of a folder."""

import json
from pathlib import Path

import keystore
from tests.store.processes import entries


def test_every_command_takes_a_url_and_a_name(cli, url):
    at = url, "--name", "ä place"
    cli("put", *at, "ant", "1")
    cli("put", *at, "bee", "2", "--table", "t", "--ttl", "1000")
    assert cli("get", *at, "ant", "--replica", "mine").strip() == "1"
    assert cli("get", "mine", "ant").strip() == "1"
    assert "is a replica" in cli.fails("put", "mine", "ant", "2")
    assert (cli("scan", *at), cli("count", *at), cli("tables", *at)) == ("ant\t1\n", "1\n", "t\n")
    assert json.loads(cli("stats", *at, "--json"))["entries"] == 1
    assert json.loads(cli("epochs", *at, "--new", "--json"))["epoch"] > 0
    assert "Compacted" in cli("compact", *at)
    assert "2 entries" in cli("verify", *at)
    assert cli("ttl", *at, "--table", "t") and cli("purge", *at) and cli("analyze", *at)
    cli("backup", *at, "copy")
    assert cli("dump", "copy") == cli("dump", *at)
    cli("drop", *at, "t")
    cli("delete", *at, "ant")
    assert (cli("count", *at), cli("tables", *at)) == ("0\n", "")


def test_load_publishes_a_store_and_copies_it_on(cli, url):
    with keystore.open("local", values="int") as db:
        db.update(dict.fromkeys(entries(3000), 7))
        db.table("t", keys="tuple")[1, "a"] = b""
    cli("load", url, "local", "--name", "one")
    cli("load", url, url, "--from-name", "one")
    cli("load", "back", url, "--name", "default")
    assert cli("dump", "local") == cli("dump", url) == cli("dump", "back")
    assert cli("stores", url) == "default\none\n"
    cli("drop-store", url, "--name", "one")
    assert cli("stores", url) == "default\n"


def test_no_command_leaves_a_store_by_accident(cli, url):
    Path("bad.txt").write_text("1\nnot a number\n")
    assert "not a number" in cli.fails("load", url, "bad.txt", "--key-type", "int")
    for command in (["get", url, "k"], ["delete", url, "k"], ["drop-store", url, "--name", "x"]):
        assert "no store named" in cli.fails(*command)
    assert cli("stores", url) == ""


def test_a_url_or_a_name_in_the_wrong_place_is_refused_without_the_password(cli, url):
    secret = url.replace("postgres@", "postgres:sesame@")
    cli("put", "db", "k", "v")
    for command in (
        ["backup", "db", secret],
        ["salvage", secret, "new"],
        ["count", "db", secret],
        ["decompress", secret, "out"],
        ["count", "db", f"{url}&password=sesame"],
        ["count", "db", "--name", "x"],
        ["load", "new", "db", "--name", "x"],
        ["load", secret, "db", "--from-name", "x"],
    ):
        assert "sesame" not in cli.fails(*command, status=2)
