"""The fuzz targets by name."""

from .auto import Auto
from .file import File
from .pages import Pages
from .store import Heap, Logs, Store, Tables, Upgraded
from .targets import Keys, Snapshots, Streams, Tuples, Values

_OF_THE_STORE = File, Pages, Store, Upgraded, Logs, Heap, Tables
_OF_THE_CODECS = Keys, Snapshots, Streams, Values, Auto, Tuples

TARGETS = {target.__name__.lower(): target for target in (*_OF_THE_STORE, *_OF_THE_CODECS)}
