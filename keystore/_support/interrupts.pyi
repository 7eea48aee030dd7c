from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

def always_exits(cls: _Class) -> _Class: ...
