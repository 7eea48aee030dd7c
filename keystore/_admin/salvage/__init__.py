"""Writing a sound store from what is left of a damaged one.

    finds       collects the records that can be found, by LMDB's trees and then by a scan
    recognise   tells what a record is, and whether it is sound, from its own bytes
    tables      works out which tables there were, and finds their models
    logs        reads what it can of a log
    rebuild     writes each table's entries to the new store, and says what is lost

Only what passes a checksum becomes an entry, so none is invented.
"""
