"""compiler.h: both of its paths against Python's integers, and that no other source needs it."""

import ctypes
import os
import random
import re
import shlex
import shutil
import subprocess
from itertools import product
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
HEADER = ROOT / "keystore/_support/compiler.h"
COMPILER = shlex.split(os.environ.get("CC", "cc"))
WORD = 2**64 - 1

pytestmark = pytest.mark.skipif(not HEADER.exists(), reason="needs the source, which a wheel lacks")


def little(a, size):
    return a & (1 << 8 * size) - 1


# For each C expression of two words, what it must give.
EXPECTED = {
    "load16((uint8_t *)&a + 1)": lambda a, b: little(a >> 8, 2),
    "load32((uint8_t *)&a + 3)": lambda a, b: little(a >> 24, 4),
    "load64((uint8_t *)&a)": lambda a, b: a,
    "reverse_bytes32((uint32_t)a)": lambda a, b: int.from_bytes(a.to_bytes(8, "big")[4:], "little"),
    "reverse_bytes64(a)": lambda a, b: int.from_bytes(a.to_bytes(8, "big"), "little"),
    "a ? leading_zeros(a) : 64": lambda a, b: 64 - a.bit_length(),
    "a ? trailing_zeros(a) + 1 : 0": lambda a, b: (a & -a).bit_length(),
    "add_carries(&a, b)": lambda a, b: a + b > WORD,
    "(add_carries(&a, b), a)": lambda a, b: a + b & WORD,
    "high_half(wide_and(wide_of(a, 0), wide_of(b, a)))": lambda a, b: a & b,
    "wide_below(wide_of(a, b), wide_of(b, a))": lambda a, b: a < b,
    "wide_below(wide_of(a, b), wide_and(wide_of(a, a), wide_of(a, ~b)))": lambda a, b: b < a & ~b,
    "wide_equal(wide_of(a, b), wide_of(a, a))": lambda a, b: a == b,
    "high_product(a, b)": lambda a, b: a * b >> 64,
    "shifted_quotient(a, a % 64, b / 2 | 1)": lambda a, b: (a << a % 64) // (b // 2 | 1) & WORD,
}


@pytest.mark.skipif(not shutil.which(COMPILER[0]), reason="needs a C compiler")
@pytest.mark.parametrize("flags", ["-O2", "-O2 -DKEYSTORE_PLAIN_C -std=c11 -pedantic-errors"])
def test_each_path_agrees_with_exact_arithmetic(tmp_path, flags):
    source = "".join(
        f"uint64_t f{number}(uint64_t a, uint64_t b) {{ return {expression}; }}\n"
        for number, expression in enumerate(EXPECTED)
    )
    library = tmp_path / "words.so"
    command = [*COMPILER, *flags.split(), "-include", HEADER, "-shared", "-fPIC", "-o", library]
    subprocess.run([*command, "-xc", "-"], input=source, text=True, check=True)
    functions, rng = ctypes.CDLL(library), random.Random(0)
    edges = [(1 << bits) + near & WORD for bits in (0, 31, 32, 62, 63, 64) for near in (-1, 0, 1)]
    words = [*edges, *(rng.getrandbits(bits) for bits in (*range(1, 64), *[64] * 20))]
    for number, (expression, expected) in enumerate(EXPECTED.items()):
        function = functions[f"f{number}"]
        function.restype, function.argtypes = ctypes.c_uint64, [ctypes.c_uint64] * 2
        for a, b in product(words, words):
            assert function(a, b) == expected(a, b), (expression, a, b)


def test_no_other_source_uses_an_extension_of_gcc():
    extension = re.compile(
        r"__(builtin|atomic|sync)_\w+|__(u?int128|attribute|asm|typeof)|ragma\W+GCC"
    )
    sources = [p for p in ROOT.glob("keystore/**/*") if p.suffix in (".c", ".h", ".pxd", ".pyx")]
    assert [path for path in sources if extension.search(path.read_text("utf-8"))] == [HEADER]
