import collections
import json
import math
import os
import random
import re
import shlex
import sys
from pathlib import Path

import lmdb
import pytest

from keystore._cli.analysis import sample
from keystore.codec import KeyCodec
from tests.cli.support import create, files, urls, write_plain

KEYS = [url.encode() for url in urls(4000)]
PAIRS = sorted((key, b"a page that lives at " + key) for key in KEYS)


def analyze(cli, *args, input=None):
    return json.loads(cli("analyze", *args, "--json", input=input))["tables"]


def test_ratios_and_entropy_are_of_the_held_out_keys(cli):
    keys = sorted(KEYS)
    random.Random(0).shuffle(keys)
    training, held_out = keys[:800], keys[800:]
    raw = b"".join(held_out)
    shares = [count / len(raw) for count in collections.Counter(raw).values()]

    (found,) = analyze(cli, "-", input=b"\n".join(KEYS + KEYS[:10]))
    assert (found["rows_read"], found["entries"], found["sampled"]) == (4010, 4000, False)
    entropy = -sum(share * math.log2(share) for share in shares)
    assert found["keys"]["entropy_bits_per_byte"] == pytest.approx(entropy)
    for figures, kind in zip(found["keys"]["codecs"], ["context", "alphabetic"], strict=True):
        codec = KeyCodec.train(training, kind)
        assert figures["ratio"] == len(raw) / sum(len(codec.encode(key)) for key in held_out)
        assert figures["model_bytes"] == len(codec.to_bytes())
    assert found["values"]["codecs"] == []
    assert files() == []


def test_sizes_on_disk_are_those_of_real_files(cli):
    write_plain("plain", {None: PAIRS})
    (found,) = analyze(cli, "plain")
    disk = found["disk"]
    cli("load", "db", "plain")
    cli("load", "coded", "plain", "--value-codec", disk["value_codec"])
    assert len(found["values"]["codecs"]) == 7 and disk["value_codec"] == "auto"
    with lmdb.open("plain", readonly=True) as env:  # on Windows the file is as long as its map
        used = (env.info()["last_pgno"] + 1) * env.stat()["psize"]
    assert disk["lmdb_bytes"] == pytest.approx(used, rel=0.05)
    assert disk["keystore_bytes"] == os.path.getsize("db/data.mdb")
    assert disk["keystore_with_value_codec_bytes"] == os.path.getsize("coded/data.mdb")
    report = cli("analyze", "plain")
    assert "--value-codec auto" in report and 'Use value_codec="auto"' in report


def test_a_store_is_analyzed_by_its_entries(cli):
    create(PAIRS)
    write_plain("plain", {None: PAIRS})
    assert analyze(cli, "db")[0]["disk"] == analyze(cli, "plain")[0]["disk"]


def test_each_table_is_analyzed_unless_one_is_named(cli):
    write_plain("plain", {b"a": PAIRS[:5], b"b": PAIRS[:7], b"empty": []})
    assert [(it["table"], it["entries"]) for it in analyze(cli, "plain")] == [("a", 5), ("b", 7)]
    cli("load", "db", "plain")
    (only,) = analyze(cli, "-", "--table", "b", input=cli("dump", "db"))
    assert only["entries"] == 7
    assert "no table named 'c'" in cli.fails("analyze", "plain", "--table", "c")


def test_a_small_gain_is_said_plainly(cli):
    rng = random.Random(0)
    write_plain("plain", {None: [(rng.randbytes(8), rng.randbytes(20_000)) for _ in range(100)]})
    verdict = cli("analyze", "plain").splitlines()[-1]
    assert verdict.startswith(("The gain is small", "There is no gain"))
    assert "values" in verdict


@pytest.mark.parametrize("text", ["a", "a\tb\nc\n", "\tv"])
def test_a_tiny_input_is_measured_without_a_promise(cli, text):
    assert "The gain is" not in cli("analyze", "-", input=text)


def test_bad_input_is_an_error(cli):
    assert "no entries" in cli.fails("analyze", "-", input="\n")
    assert "line 2" in cli.fails("analyze", "-", input="a\n" + "x" * 70_000)


def test_keys_that_plain_lmdb_cannot_hold_are_counted(cli):
    assert "leave out 1 key " in cli("analyze", "-", input=b"\n".join([*KEYS, b"x" * 512]))


def test_a_large_input_is_sampled_and_says_so(cli, monkeypatch):
    monkeypatch.setattr(sample, "MAX_ENTRIES", 500)
    monkeypatch.setattr(sample, "MAX_ROWS_READ", 3000)
    Path("keys.txt").write_bytes(b"\n".join(KEYS))
    assert "3,000 rows read, a sample of" in cli("analyze", "keys.txt")
    assert "first rows only" in cli("analyze", "keys.txt")
    (found,) = analyze(cli, "keys.txt", "--all")
    assert (found["rows_read"], found["read_all"], found["sampled"]) == (4000, True, True)
    assert 250 <= found["entries"] <= 500


def test_the_sample_is_even_across_sorted_input_and_bounded_in_bytes(monkeypatch):
    monkeypatch.setattr(sample, "MAX_BYTES", 100_000)
    pairs = ((b"%05d" % n, bytes(45)) for n in range(100_000))
    entries = sample.take_sample(pairs, read_all=True).entries
    assert 1000 <= len(entries) <= 2000
    for digit in (0, 4):
        tenths = collections.Counter(key[digit] for key in entries)
        assert len(tenths) == 10
        assert max(tenths.values()) < 1.5 * min(tenths.values())


def test_plot_draws_every_table(cli):
    write_plain("plain", {b"$pages$": PAIRS[:200], b"set": [(key, b"") for key in KEYS[:200]]})
    cli("analyze", "plain", "--plot", "out.svg")
    assert all(word in Path("out.svg").read_text() for word in ("$pages$", "set", "zstd"))
    assert ".png" in cli.fails("analyze", "plain", "--plot", "out.doc")


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "shannon-keystore[plot]" in cli.fails("analyze", "-", "--plot", "out.png", input="a")


@pytest.mark.parametrize("table", [(), ("--table", "my pages")])
def test_load_notes_what_auto_would_save_and_the_advice_holds(cli, table):
    write_plain("plain", {None: PAIRS})
    noted = cli.run("load", "db", "plain", *table).stderr
    promised = int(re.search(r"about (\d+)% smaller", noted)[1]) / 100
    advice = shlex.split(re.search(r"`keystore (.*)`", noted)[1].replace("DB", "db"))
    before = os.path.getsize("db/data.mdb")
    cli(*advice)
    assert 1 - os.path.getsize("db/data.mdb") / before == pytest.approx(promised, abs=0.15)


def test_load_gives_no_note_unless_auto_would_save_a_quarter_and_was_not_declined(cli):
    rng = random.Random(0)
    write_plain("plain", {None: PAIRS})
    write_plain("noise", {None: [(key, rng.randbytes(90) + bytes(10)) for key in KEYS]})
    write_plain("few", {None: PAIRS[:100]})
    assert cli.run("load", "a", "noise").stderr == cli.run("load", "b", "few").stderr == ""
    assert cli.run("load", "c", "plain", "--value-codec", "none").stderr == ""
    assert cli.run("load", "c", "few").stderr == ""
