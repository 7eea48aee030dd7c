import pytest

from bench import report, results
from bench.parts import loads, reads, writes
from bench.results import Results
from bench.tables import TABLES


def save(folder, part, measure, **by_set):
    folder.mkdir(exist_ok=True)
    for name, (ours, theirs) in by_set.items():
        results.save(folder, part, name, {measure: {"keystore": ours, "py-lmdb": theirs}})
    return Results(folder)


def test_a_row_has_geometric_means_of_medians_and_the_ratio_on_each_set(tmp_path):
    saved = save(tmp_path, "reads", reads.GET, a=([1, 2, 50], [4]), b=([8], [1]))
    row = TABLES["reads"](saved).splitlines()[-1]
    assert row == f"| {reads.GET} | 4.00 | 2.00 | 2.00 | 0.500 | 8.00 |"


def test_a_slowest_commit_is_the_worst_of_any_set(tmp_path):
    saved = save(tmp_path, "writes", writes.SLOWEST, a=([2], [4]), b=([8], [1]))
    assert f"| {writes.SLOWEST} | 8.00 | 4.00 | 2.00 |" in TABLES["writes"](saved)


def test_an_engine_that_lacks_a_set_has_no_mean(tmp_path):
    save(tmp_path, "reads", reads.GET, a=([2], [4]))
    results.save(tmp_path, "reads", "b", {reads.GET: {"keystore": [8]}})
    assert "| 4.00 | - | - | 0.500 | - |" in TABLES["reads"](Results(tmp_path))


def test_rewriting_changes_only_the_marked_tables_that_have_results(tmp_path):
    saved, page = save(tmp_path, "reads", reads.GET, a=([2], [4])), tmp_path / "page.md"
    rest = "<!-- end -->\nText\n<!-- bench: writes -->\nkept\n<!-- end -->\n"
    page.write_text(f"Title\n<!-- bench: reads -->\nstale\n{rest}")
    for _ in range(2):
        report.rewrite(page, saved)
        expected = f"Title\n<!-- bench: reads -->\n\n{TABLES['reads'](saved)}\n\n{rest}"
        assert page.read_text(encoding="utf-8") == expected


def test_the_pages_mark_every_table_once():
    texts = [page.read_text(encoding="utf-8") for page in report.PAGES]
    assert sorted(name for text in texts for name in report.MARKED.findall(text)) == sorted(TABLES)


def test_two_runs_are_compared_on_the_sets_that_both_have(tmp_path, capsys):
    save(tmp_path / "old", "reads", reads.GET, a=([2], [4]))
    save(tmp_path / "new", "reads", reads.GET, a=([3], [8]), b=([100], [1]))
    report.main([str(tmp_path / "new"), "--against", str(tmp_path / "old")])
    row = capsys.readouterr().out.splitlines()[-1]
    assert row == f"| reads | {reads.GET} | a | 2.00 | 3.00 | 1.50 | 2.00 |"


def test_a_folder_without_results_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        report.main([str(tmp_path)])
    assert f"there are no results in {tmp_path}" in capsys.readouterr().err


def test_a_tiny_ratio_is_not_shown_as_zero(tmp_path):
    saved = save(tmp_path, "reads", reads.COUNT, a=([4], [12_000]))
    assert "| 4.00 | 12,000 | 0.0003 |" in TABLES["reads"](saved)


def test_the_headline_sets_auto_beside_the_smallest_rocksdb_on_records(tmp_path):
    engines = {"keystore": [1], "RocksDB": [2], "RocksDB, small": [3]}
    results.save(tmp_path, "load", "a", {loads.SIZE: engines})
    sizes = engines | {"keystore, auto": [7], "RocksDB, small": [9], "RocksDB, dictionary": [8]}
    results.save(tmp_path, "records", "b", {loads.SIZE: sizes})
    assert TABLES["headline"](Results(tmp_path)).endswith("entry | 7.00 | 2.00 | 8.00 |")
