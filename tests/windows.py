"""A pytest plugin for Windows, which skips the tests of what Windows has no counterpart for."""

from fnmatch import fnmatch

import pytest

# For each reason, patterns for the ends of tests' ids.
SKIPPED = {
    "Windows has no fork": [
        "storage/test_forks.py::*",
        "storage/test_servers.py::*",
        "test_pool_workers_read_and_write_a_pickled_store_and_table[[]fork]",
        "store/test_processes.py::test_a_child_*",
        "test_fork_is_safe_while_*",
        "test_a_temporary_store_is_removed_when_it_is_closed_but_not_by_a_child",
        "test_a_killed_writer_frees_the_lock_though_its_child_lives_on",
    ],
    "Windows has no modes, user ids or extended attributes": [
        "storage/test_permissions.py::*",
        "test_a_store_in_a_read_only_folder_*",
        "test_a_reader_without_permission_to_write_*",
    ],
    "Windows has no ulimit, and no tmpfs to fill": [
        "test_running_out_of_descriptors_*",
        "storage/test_full_disk.py::*",
        "store/test_limits.py::*full_disk*",
    ],
    "Windows lets nobody move, replace, delete or shorten the files of an open store": [
        "test_harm_to_the_lock_file_*",
        "test_a_damaged_lock_file_is_mended_*",
        "test_an_emptied_lock_file_*",
        "test_a_writer_refuses_once_its_file_is_not_at_its_path*",
        "test_a_new_version_is_published_*",
        "test_each_link_to_a_data_file_is_checked_*",
        "test_a_data_file_can_be_published_*",
        "test_opening_a_moved_store_*",
    ],
    "Windows has no /proc or /dev/fd": [
        "test_a_reader_takes_two_descriptors_*",
    ],
    "no release of format 1 ran on Windows": [
        "test_a_reader_of_format_1_*",
        "test_a_second_link_cannot_take_the_lock_file_*",
    ],
    "Windows cannot send another process a signal that it can catch": [
        "test_an_interrupted_load_leaves_nothing*",
    ],
}


def pytest_collection_modifyitems(items):
    for reason, patterns in SKIPPED.items():
        for item in items:
            if any(fnmatch(item.nodeid, f"*{pattern}") for pattern in patterns):
                item.add_marker(pytest.mark.skip(reason=reason))
