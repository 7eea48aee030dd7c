"""One store for many machines. Only `keystore.connect` and its like import this package.

PostgreSQL holds the store's records, and decides the order of commits. Each machine reads a local
*replica* of them. The layers above `_storage` do not know: they are given a handle whose readers
first make sure that the replica is fresh, and whose writers are drafts that the server commits.

    connect      the public functions
    store        the `Store` and `Table` that users get
    handle       what they begin transactions on
    gate         the quick check of freshness
    turn         one writer, from its wait for the server's lock to its commit
    link         keeps the replica up with the server, and fetches it anew if need be
    replica      the local folder
    server       the server's tables, and all SQL
    position     which commit a replica or the server is at
    connection   statements with a limit on every wait; the only user of psycopg

Two rules keep answers right. A replica's file only ever goes forward, along the server's one
history, as caches rely on that: anything else is fetched into a new file. And only commits that
the server has made reach the file.
"""
