from typing import TypedDict

class _Interval(TypedDict):
    start: int
    width: int

class _Codeword(TypedDict):
    bits: int
    length: int

class SplayTree:
    def add(self, symbol: int, amount: int) -> int: ...
    def total(self) -> int: ...
    def interval(self, symbol: int) -> _Interval: ...
    def find(self, point: int) -> int: ...

def midpoint_codeword(interval: _Interval, total: int) -> _Codeword: ...
