from collections import Counter

import pytest
from hypothesis import example, given

from tests.codec.coder_cases import HARD_INPUTS, byte_strings, is_prefix_free

huffman = pytest.importorskip("bench.huffman", reason="bench/ is not part of a wheel")


def test_static_huffman_gives_the_textbook_length():
    assert huffman.static_bits([45, 13, 12, 16, 9, 5]) == 224


@given(byte_strings)
@example(HARD_INPUTS["fibonacci, shuffled"])
@example(bytes(range(256)) * 2)
def test_the_dynamic_baseline_holds_an_optimal_code_after_every_byte(data):
    tree, counts = huffman.DynamicHuffman(), Counter({huffman.UNSEEN: 0})
    for byte in data:
        tree.update(byte)
        counts[byte] += 1
        code = {symbol: tree.codeword(symbol) for symbol in counts}
        assert is_prefix_free(code.values())
        assert sum(counts[a] * len(code[a]) for a in code) == huffman.static_bits(counts.values())


def test_the_benchmark_writes_its_tables_and_plot(tmp_path):
    from bench.coders import main

    (tmp_path / "pairs.txt").write_bytes(b"abababababababa\n" * 50)
    main([str(tmp_path / "pairs.txt"), "--size", "800", "--out", str(tmp_path)])
    tables = (tmp_path / "coders.md").read_text(encoding="utf-8")
    assert "| pairs | 1.272 | 1.500 |" in tables  # H and Huffman, for counts of 8, 7 and 1
    assert (tmp_path / "coders.png").read_bytes().startswith(b"\x89PNG")
