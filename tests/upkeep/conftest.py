from tests.store.conftest import db, open_store, small_limits, spy

__all__ = ["db", "open_store", "small_limits", "spy"]
