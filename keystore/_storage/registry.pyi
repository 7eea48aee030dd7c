FORKED: str
