"""The fuzz targets by name."""

from .store import Store
from .targets import Blocks, Keys, Snapshots, Streams, Tuples, Values

TARGETS = {
    target.__name__.lower(): target
    for target in (Keys, Snapshots, Blocks, Store, Streams, Values, Tuples)
}
