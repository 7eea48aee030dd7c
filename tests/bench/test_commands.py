import os
import subprocess
import sys

import pytest

from bench import __main__ as benchmark
from bench import report, scale
from bench.results import Results
from bench.tables import TABLES


@pytest.fixture
def tiny(tmp_path):
    return ["--repeats=1", "--operations=100", f"--out={tmp_path}", f"--cache={tmp_path}/sizes"]


def test_every_part_runs_and_every_table_has_figures(tmp_path, tiny):
    parts = [*benchmark.ON_EACH_SET, *benchmark.ON_RECORDS, *benchmark.ON_GENERATED_KEYS]
    options = ["--size=400", "--update-mb=1", "--sets=urls", "--parts", *parts]
    benchmark.main(
        [*tiny, *options, "--engines", "keystore", "py-lmdb", "sqlite", "xz", "diskcache"]
    )
    scale.main([*tiny, "--sizes=1000", "--engines=keystore"])
    saved = Results(tmp_path)
    assert sorted(saved.distinct("part")) == sorted([*parts, *(f"scale-{p}" for p in scale.PARTS)])
    need_a_server = ["sharing", "streaming"]  # and come from `bench.sharing`
    assert [name for name, render in TABLES.items() if not render(saved)] == need_a_server
    assert [path.name for path in tmp_path.iterdir() if path.is_dir()] == ["sizes"]


def test_records_come_from_a_folder_and_a_bad_line_is_named(tmp_path, tiny, capsys):
    options = [*tiny, f"--records={tmp_path}", "--parts=records", "--engines=keystore"]
    lines = "".join(f'["key {i}", "the value of number {i}"]\n' for i in range(500))
    (tmp_path / "mine.jsonl").write_text(lines)
    benchmark.main(options)
    assert Results(tmp_path).distinct("set") == ["mine"]
    (tmp_path / "mine.jsonl").write_text(lines + '["key", 5]\n')
    with pytest.raises(SystemExit):
        benchmark.main(options)
    assert "mine.jsonl, line 501" in capsys.readouterr().err


def test_a_failed_part_loses_its_old_results_and_the_others_run(tmp_path, tiny, monkeypatch):
    def fail(trial):
        """Fails."""
        raise RuntimeError

    (tmp_path / "load.urls.json").write_text("{}")
    monkeypatch.setitem(benchmark.ON_EACH_SET, "load", fail)
    options = ["--size=400", "--sets=urls", "--engines=xz", "--parts", "load", "keys"]
    with pytest.raises(SystemExit, match="Failed, and not saved: load on urls"):
        benchmark.main([*tiny, *options])
    assert Results(tmp_path).distinct("part") == ["keys"]


def test_another_checkout_can_be_measured(tmp_path):
    (tmp_path / "keystore").mkdir()
    (tmp_path / "keystore" / "__init__.py").write_text("print('the other one')")
    done = subprocess.run(
        [sys.executable, "-c", "import bench"],
        env=os.environ | {"KEYSTORE_SOURCE": str(tmp_path)},
        cwd=report.ROOT,
        capture_output=True,
        text=True,
    )
    assert done.stdout == "the other one\n"


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (None, [], "is not a folder with *.txt files"),
        (b"a\nb\n", [], "few has fewer than 400 distinct keys"),
        (b"a\nb\n", ["--sets", "other"], "there is no set other; choose from few"),
        (b"a\nb\n", ["--parts", "other"], "invalid choice: 'other'"),
        (b"a\nb\n", ["--repeats=0"], "must be at least 1"),
    ],
)
def test_bad_input_is_named(tmp_path, tiny, capsys, lines, options, message):
    if lines:
        (tmp_path / "few.txt").write_bytes(lines)
    with pytest.raises(SystemExit):
        benchmark.main([str(tmp_path), *tiny, *options])
    assert message in capsys.readouterr().err
