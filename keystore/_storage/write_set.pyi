MEMORY: int
