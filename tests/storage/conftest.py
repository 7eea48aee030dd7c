import pytest

from keystore._storage.handle import Handle


@pytest.fixture
def handle(tmp_path):
    """On a store that holds only its header."""
    handle = Handle(str(tmp_path), readonly=False, sync=False, create=True)
    yield handle
    handle.close()
