import json
from itertools import islice

import pytest

pytest.importorskip("bench.sets", reason="bench/ is not part of a wheel")

from bench import engines, report, sets, workloads
from bench.__main__ import main
from bench.scale.__main__ import main as scale
from bench.timing import WrongDataError

TINY = ["--repeats=1", "--operations=200", "--size=300", "--load-keys=300"]


@pytest.fixture
def without_rocksdb(monkeypatch):
    monkeypatch.setattr(engines, "rocksdict", None)


def trial(kind, folder):
    pairs = list(zip(islice(sets.urls(), 200), sets.ranks(), strict=False))
    return workloads.Trial([kind], pairs, folder, repeats=1, operations=200)


def test_a_run_writes_its_tables_and_plots_and_says_what_it_skipped(
    tmp_path, capsys, without_rocksdb
):
    main([*TINY, "--sets", "paths", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert printed == (tmp_path / "results.md").read_text(encoding="utf-8")
    assert "RocksDB was skipped" in printed
    assert "| Get, uniform, over RocksDB | - | ≤ 1 | not measured |" in printed
    saved = sorted(path.name for path in tmp_path.iterdir())
    assert saved == ["ratios.png", "results.json", "results.md", "sizes.png", "times.png"]

    # The verdict follows the medians.
    results = json.loads((tmp_path / "results.json").read_text())
    gets = results["sets"]["paths"]["samples"][workloads.RANKS][workloads.GET]
    assert list(gets) == ["keystore", "py-lmdb", "SQLite"]
    gets.update({"keystore": [1, 3, 50], "py-lmdb": [1], "SQLite": [4]})
    rows = list(report.targets(results))
    assert ["Get, uniform, over py-lmdb", "3.00", "≤ 2", "**missed**"] in rows
    assert ["Get, uniform, over SQLite", "0.750", "≤ 1", "met"] in rows


def test_a_scale_run_sees_both_moves(tmp_path, without_rocksdb):
    scale(["--sizes=3000", "--repeats=1", "--out", str(tmp_path)])
    (run,) = json.loads((tmp_path / "scale.json").read_text())["runs"]
    assert len(run["commits"]["Drift: the commit that trains"]) == 1
    assert run["commits"]["`new_epoch()`: commits that move"]
    assert 0 < run["memory"]["Load: ours, at least"] <= run["memory"]["Load: anonymous"]
    assert "RocksDB was skipped" in (tmp_path / "scale.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("method", "measure"),
    [
        ("gets", workloads.GET),
        ("gets", workloads.MISSING),
        ("lone_gets", workloads.LONE_GET),
        ("seeks", workloads.SEEK),
        ("items", workloads.ITEMS),
        ("values", workloads.VALUES),
        ("counts", workloads.COUNT),
    ],
)
def test_one_wrong_answer_fails_the_check(tmp_path, monkeypatch, method, measure):
    def last_is_wrong(self, *arguments):
        answers = [answer for run in right(self, *arguments) for answer in run]
        yield [*answers[:-1], b"wrong"]

    loaded = trial(engines.Lmdb, tmp_path)
    loaded.load()
    loaded.read(measure)
    right = getattr(engines.Lmdb, method)
    monkeypatch.setattr(engines.Lmdb, method, last_is_wrong)
    with pytest.raises(WrongDataError, match=f"py-lmdb returned wrong data in: {measure}"):
        loaded.read(measure)


def test_a_lost_write_fails_the_check(tmp_path):
    class Forgetful(engines.Lmdb):
        def lone_puts(self, pairs):
            super().lone_puts(pairs[:-1])

    loaded = trial(Forgetful, tmp_path)
    loaded.load()
    with pytest.raises(WrongDataError, match=workloads.PUT):
        loaded.put_durably()


def test_rocksdb_passes_the_checks(tmp_path):
    pytest.importorskip("rocksdict", reason="RocksDB is in the bench extra")
    loaded = trial(engines.Rocks, tmp_path)
    loaded.load()
    loaded.read(workloads.GET, workloads.MISSING, workloads.SEEK, workloads.VALUES, workloads.COUNT)
    loaded.mix()
    assert loaded.samples[workloads.SIZE]["RocksDB"][0] > 0


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (None, [], "is not a folder with *.txt files"),
        (b"a\nb\n", [], "few has fewer than 100 distinct keys"),
        (b"a\nb\n", ["--sets", "other"], "there is no set other; choose from few"),
        (b"a\nb\n", ["--repeats=0"], "must be at least 1"),
    ],
)
def test_bad_input_is_named(tmp_path, capsys, lines, options, message):
    if lines:
        (tmp_path / "few.txt").write_bytes(lines)
    with pytest.raises(SystemExit):
        main([str(tmp_path), *options])
    assert message in capsys.readouterr().err
