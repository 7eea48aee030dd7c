"""Sharing a store with the last release, if KEYSTORE_RELEASE names a folder where that is built.

The long form, which can also build it, is `python -m tests.faults.coexistence`.
"""

import os

import pytest

from tests.faults import workload
from tests.faults.coexistence.rounds import UPGRADES, Round

RELEASE = os.environ.get("KEYSTORE_RELEASE")

pytestmark = pytest.mark.skipif(not RELEASE, reason="KEYSTORE_RELEASE is not set")


@pytest.mark.parametrize("upgrade", UPGRADES)
def test_the_last_release_is_right_or_refuses(upgrade, tmp_path):
    Round(RELEASE, tmp_path, UPGRADES.index(upgrade)).play(upgrade, steps=4)


def test_an_entry_that_the_release_misses_is_noticed(tmp_path):
    class Missing(Round):
        def upgrade_in_the_oracle_alone(self):
            self._allow_refusals()
            self._model = workload.after(self._model, [("put", "", b"missed", b"")])
            self._read_all(self._old)

    with pytest.raises(AssertionError, match="a wrong answer"):
        Missing(RELEASE, tmp_path, 0).play("upgrade_in_the_oracle_alone", steps=0)
