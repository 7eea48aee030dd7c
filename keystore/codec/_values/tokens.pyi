FIRST_COPY: int
FIRST_LEARNT: int
MAX_TOKEN_SIZE: int

class Parser:
    def __init__(self, strings: list[bytes]) -> None: ...

def shared_sizes(strings: list[bytes]) -> list[int]: ...
