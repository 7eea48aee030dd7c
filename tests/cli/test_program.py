"""What holds for every command, mostly seen from outside its process."""

import json
import os
import re
import signal
import struct
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE

import pytest

from keystore._cli import main
from tests.cli.support import ENVIRONMENT, contents, create, files, shell, urls
from tests.store.processes import fcntl

MANUAL = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")

NEVER_CREATE = [
    "get db k",
    "delete db k",
    "delete db --prefix k",
    "scan db",
    "count db",
    "stats db",
    "epochs db",
    "epochs db --new",
    "compact db",
    "dump db",
]


def start(*args, env=ENVIRONMENT, **streams):
    return subprocess.Popen([sys.executable, "-m", "keystore", *args], env=env, **streams)


def on_terminal(*args):
    """All that a command writes to a terminal."""
    termios = pytest.importorskip("termios", reason="needs a pseudo-terminal")
    ours, theirs = os.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    output = b""
    with start(*args, stdout=theirs, stderr=theirs):
        os.close(theirs)
        with suppress(OSError):  # how Linux ends a terminal's output
            while chunk := os.read(ours, 4096):
                output += chunk
    os.close(ours)
    return output.decode().replace("\r\n", "\n")


@pytest.mark.parametrize(
    "command",
    [*NEVER_CREATE, "tables db", "verify db", "backup db copy", "drop db t", "analyze db"],
)
def test_a_missing_store_is_an_error_and_is_not_created(cli, command):
    assert "db" in cli.fails(*command.split())
    assert files() == []


@pytest.mark.parametrize("command", NEVER_CREATE)
def test_a_missing_table_is_an_error_and_is_not_created(cli, command):
    create({})
    assert "'typo'" in cli.fails(*command.split(), "--table", "typo")
    assert cli("tables", "db") == ""


@pytest.mark.parametrize("command", ["frobnicate", "get db", "scan db --limit -1", "scan db --x"])
def test_a_usage_error_is_one_line(cli, command):
    cli.fails(*command.split(), status=2)


def test_every_command_and_flag_is_in_the_manual(cli):
    for name, command in main.commands.items():
        assert name in cli("--help")
        assert f"`{name} " in MANUAL
        for flag in (flag for param in command.params for flag in param.opts if flag[:2] == "--"):
            assert flag in MANUAL


def test_importing_the_library_loads_no_part_of_the_command():
    code = "import keystore, sys; print({'click', 'tqdm', 'keystore._cli'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=ENVIRONMENT).strip() == b"set()"
    )


@pytest.mark.parametrize("command", ["scan", "dump"])
def test_a_closed_pipe_ends_the_command_quietly(cli, command):
    create(dict.fromkeys(urls(10_000), b""), keys="str")
    with start(command, "db", stdout=PIPE, stderr=PIPE) as process:
        assert process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_bytes_and_line_ends_pass_through_pipes_unchanged(cli):
    def piped(*args, data=b""):
        with start(*args, stdin=PIPE, stdout=PIPE) as process:
            output = process.communicate(data)[0]
        assert process.returncode == 0
        return output

    data, key, path = b"\r\n\n\x1a" + bytes(range(256)), "*", "é 中"
    create({b"~": b"a\n"}, path)
    piped("put", path, key, data=data)
    assert contents(path) == {b"*": data, b"~": b"a\n"}
    assert piped("count", path) == b"2\n"
    assert piped("decompress", data=piped("compress", data=data)) == data
    piped("load", "copy", "-", data=piped("dump", path))
    assert contents("copy") == contents(path)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_under_the_output_is_one_line(cli):
    create({b"a": b"1"})
    with open("/dev/full", "wb") as full, start("dump", "db", stdout=full, stderr=PIPE) as process:
        assert (process.stderr.read(), process.wait()) == (
            b"keystore: No space left on device\n",
            1,
        )


def test_control_characters_are_escaped_on_a_terminal(cli):
    create({"é\x1b[2J\t\x9b\u202e".encode(): b"a\nb\xff\x7f"})
    assert on_terminal("scan", "db") == "é\\x1b[2J\\t\\x9b\\u202e\ta\\nb\\xff\\x7f\n"
    assert "no key 'x\\x1b'" in on_terminal("get", "db", "x\x1b")
    dump = on_terminal("dump", "db")
    assert dump.isascii()
    assert list(map(json.loads, dump.splitlines())) == [
        json.loads(line) for line in cli("dump", "db").splitlines()
    ]


def test_progress_shows_on_a_terminal_only(cli):
    Path("keys.txt").write_text("\n".join(urls(100)))
    assert "loading" in on_terminal("load", "db", "keys.txt")
    assert cli.run("load", "db", "keys.txt").stderr == ""


def test_an_ascii_locale_changes_nothing(cli):
    ascii_only = {**ENVIRONMENT, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert start("put", "db", "é", "ü", env=ascii_only).wait() == 0
    assert contents() == {"é": "ü"}
    assert start("scan", "db", env=ascii_only, stdout=PIPE).communicate()[0] == "é\tü\n".encode()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_load_leaves_nothing(cli, number):
    with start("load", "db", "-", stdin=PIPE, stderr=PIPE) as process:
        # This is more than a pipe holds, so the load is under way once it has been written.
        process.stdin.write("\n".join(urls(20_000)).encode())
        assert files() != []
        process.send_signal(number)
        _, errors = process.communicate()
    assert process.returncode == 128 + number
    assert errors in (b"", b"keystore: interrupted\n")
    assert files() == []


def test_a_store_that_appears_during_a_load_is_not_replaced(cli):
    with start("load", "db", "-", stdin=PIPE, stderr=PIPE) as process:
        process.stdin.write("\n".join(urls(20_000)).encode())
        create({b"first": b""})
        assert b"meanwhile" in process.communicate()[1]
    assert contents() == {b"first": b""}


def test_a_full_disk_under_a_new_store_names_it_and_leaves_nothing(cli):
    Path("keys.txt").write_text("".join(f"{url}\t{url}\n" for url in urls(10_000)))
    result = shell("ulimit -f 200; keystore load db keys.txt")
    assert result.returncode == 1
    assert result.stderr.startswith(f"keystore: {Path('db').resolve()}: the disk is full")
    assert files() == ["keys.txt"]


def test_closed_standard_streams_do_not_fail_a_command(cli):
    result = shell("echo a | keystore load db - >&- 2>&-; keystore scan db <&- >&-")
    assert (result.returncode, result.stderr) == (0, "")
    assert contents() == {"a": ""}


def test_the_manuals_examples_run_and_print_what_it_says(cli):
    script = "".join(re.findall(r"^```sh\n(.*?)^```", MANUAL, re.MULTILINE | re.DOTALL))
    result = shell(script)
    assert (result.returncode, result.stderr) == (0, "")
    promised = re.findall(r"# prints (.*)", script)
    assert promised
    assert set(promised) <= set(result.stdout.splitlines())
    assert contents("restored.db") == contents("people.db") != {}
    assert contents("people.db", "years") == {"Lovelace; Ada": 1815}


def test_the_manuals_dump_is_one(cli):
    (dump,) = re.findall(r"^```json\n(.*?)^```", MANUAL, re.MULTILINE | re.DOTALL)
    cli("load", "db", "-", input=dump)
    assert cli("dump", "db") == dump
