"""Decorators that tell a type checker how a table's types follow `keys=` and `values=`.

They do nothing at run time. Python's typing cannot map a literal to a type, so each pair of types
needs an overload for each of the four calls. `python -m tests.api.make_overloads` writes those to
overloads.pyi.
"""


def _unchanged(function: object) -> object:
    return function


types_of_open = types_of_connect = types_of_table = types_of_transaction_table = _unchanged
