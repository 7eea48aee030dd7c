from importlib.util import find_spec

# bench/ is not part of a wheel.
collect_ignore_glob = [] if find_spec("bench") else ["test_*.py"]
