"""LMDB and the folder, behind one interface: ordered records in a transaction."""
