"""Ordered records in a transaction. Nothing above this layer knows of LMDB, its locks or its files.

The interface
-------------
A record is a key of 1 to 511 bytes and a value. Keys are ordered as bytes.

`handle.Handle(path, readonly, sync, create, lock, readahead)` is one `open` of a store:

    begin(write=False, timeout=None)   a `StorageTransaction`. One writer works at a time.
    peek()                             a `Cursor` on the newest commit that costs no lock, or None.
                                       What it read counts only if `is_current()` then holds.
    flush()                            makes all commits so far durable
    close()                            ends the handle's transactions

`transaction.StorageTransaction` is one transaction, which ends when it is dropped:

    cursor, between(), count()         read one commit, and in a writer its own changes over it
    put(), delete(), delete_range()    change records, in memory or a scratch file until the commit
    will_free_space()                  lets the commit use the reserve if the disk is full
    commit(), end(reason)              from any thread. All else of a writer belongs to one thread,
                                       which `adopt()` changes to the caller.
    commit_and_continue()              commits, and begins anew without letting another writer in
    cache                              for the layers above: one for each data file and process

`cursor.Cursor` finds a record without copying it. Its `memo` is shared by a commit's readers.
`copies.new_store` and `copies.replace` put a rewritten store in place, `folder.check_pages` checks
the file's structure, and `header` is the first record. The compiled classes can be cimported.
`drafts` makes write transactions that a server commits, for a subclass of `Handle` in `_sharing`.

The inside, from the top down
-----------------------------
    registry      finds the open store for a path; compaction's sole use of it; `fork`
    open_store    what a process's handles share of one store, and the life of a transaction
    writer_lock   one writer at a time
    lock_wait     a wait for that lock which can time out
    readers       which commits are being read, so that their pages are not reused, and which
                  may not be read yet
    committer     gives a write set to LMDB, which is used for nothing else
    disk_space    the reserve for deleting on a full disk, and the space of a failed commit
    overflow      mends the damaged header of a large value that a commit deletes
    lock_table    our slot in LMDB's lock file
    named_locks   releases LMDB's own locks where a killed process would leave them held
    data_file     the open file, its map, and its newest commit
    write_set     a writer's changes
    pages         reads LMDB's tree in place
    forks         keeps a child's locks apart from its parent's
    folder        the names in a store's folder
    failures      the system's errors and LMDB's, as ours
    system        all that differs between operating systems, which the layers above use too

Rules that the compiler does not check
--------------------------------------
Besides the rules for all kernels in docs/development.md, about owners and the GIL: only two things
here have a lock of their own, because they call Python half way. They are the use of LMDB, and
opening or replacing a store.

A fork can come wherever the GIL can be lost, and without Python's hooks. Nothing waits for it. An
object that was made before it is *inherited*, and must touch no lock and write nothing. The child's
store gets new parts around the same file, and lies *dormant*, without a lock, until it is used.

Whoever begins also ends. `open`, `begin_read`, `begin_write` and `take` may raise half way, and
do not clean up. Their caller follows them with `close`, `end` or `release`, which accept any state.
"""
