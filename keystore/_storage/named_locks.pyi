# Only compiled modules use this one: see its .pxd.
