"""Tables whose entries expire. Nothing here is imported until such a table is used.

Each raw value ends with its entry's *deadline*, so a lookup needs only that entry and the clock. A
second, hidden table is the *index of deadlines*. It has a key for each entry that will expire, in
the order in which they will. So it tells how many have expired, and which are to be deleted. It
holds nothing that the entries do not, and can be rebuilt from them.

    table     what a transaction does with such a table
    expired   the expired keys in key order, for counts and positions
    whole     work on a whole table: giving it a ttl, and checking or rebuilding its index
"""
