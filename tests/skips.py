"""A pytest plugin that skips the tests of what another system or an emulator has no match for."""

import ctypes
import os
import sys
from fnmatch import fnmatch

import pytest

# For each reason, patterns for the ends of tests' ids.
ON_WINDOWS = {
    "Windows has no fork": [
        "storage/test_forks.py::*",
        "test_a_child_that_inherited_the_store_*",
        "test_a_forked_child_leaves_its_parents_transaction_alone",
        "storage/test_servers.py::*",
        "test_pool_workers_read_and_write_a_pickled_store_and_table[[]fork]",
        "store/test_processes.py::test_a_child_*",
        "test_fork_is_safe_while_*",
        "test_a_temporary_store_is_removed_when_it_is_closed_but_not_by_a_child",
        "test_a_killed_writer_frees_the_lock_though_its_child_lives_on",
    ],
    "Windows has no modes, user ids or extended attributes": [
        "storage/test_permissions.py::*",
        "test_a_private_file_gets_a_private_copy",
        "test_a_store_in_a_read_only_folder_*",
        "test_a_reader_without_permission_to_write_*",
    ],
    "Windows has no ulimit, and no tmpfs to fill": [
        "test_running_out_of_descriptors_*",
        "test_a_commit_stands_if_the_grown_file_cannot_be_mapped_*",
        "test_two_maps_that_only_just_fit_*",
        "test_many_lookups_do_not_hold_on_to_a_map_*",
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
        "test_a_writer_that_overtakes_the_reading_never_tears_it[[]deleted]",
        "test_a_writer_that_overtakes_the_reading_never_tears_it[[]replaced]",
        "test_a_lock_file_that_was_set_up_for_another_data_file_*",
        "test_a_store_that_is_deleted_while_open_*",
        "test_harm_to_an_open_replica_is_mended_and_never_spreads[[]deleted-*",
        "test_opening_a_folder_whose_data_file_was_deleted_in_use_*",
    ],
    "on Windows LMDB never leaves a file shorter than its last page": [
        "test_a_sound_file_that_ends_before_its_last_page_*",
        "test_a_file_that_a_crash_left_short_of_its_free_last_pages_*",
    ],
    "Windows has no named pipes among its files, and no lockf": [
        "test_a_named_pipe_is_written_to_*",
        "test_a_lock_on_the_whole_data_file_*",
    ],
    "Windows has no /proc or /dev/fd": [
        "test_a_reader_takes_two_descriptors_*",
    ],
    "no release of format 1 ran on Windows": [
        "test_a_reader_of_format_1_*",
        "test_a_second_link_cannot_take_the_lock_file_*",
    ],
    "Windows cannot send another process a signal that it can catch, or stop it": [
        "test_others_go_on_after_a_hung_writer_*",
        "test_a_writer_that_is_stopped_at_any_point_*",
        "test_an_interrupted_load_leaves_nothing*",
    ],
}
UNDER_WINE = {
    "Wine makes no symbolic links": [
        "test_the_path_is_absolute_and_has_no_links",
        "test_a_reader_that_came_by_a_symbolic_link_*",
        "test_a_path_opened_twice_is_one_store_*",
    ],
    "py-lmdb cannot make a database of LMDB 1.0 under Wine": [
        "test_a_database_survives_load_and_dump_byte_for_byte[[]1]",
        "test_a_cut_file_is_called_truncated_*[[]1]",
        "test_another_programs_lmdb_database_is_refused_*[[]1-*",
    ],
    "mypy does not load under Wine": [
        "test_key_and_value_types_follow_the_options",
        "test_every_example_of_the_docs_passes_a_strict_type_check",
    ],
}
UNDER_QEMU = {
    "QEMU does not release the mutex of a killed process": [
        "test_writers_go_on_after_one_is_killed_within_its_commit[[]id]",
        "test_writers_go_on_after_one_is_killed_within_its_commit[[]put]",
        "test_a_plain_lmdb_writer_keeps_its_lock[[]mended]",
        "test_a_commit_times_out_behind_a_plain_writer_*",
    ],
    "QEMU ignores a program's limit on its own address space, and its hints on maps": [
        "test_a_store_too_large_for_the_address_space_*",
        "test_without_readahead_cold_gets_*",
        "test_a_commit_stands_if_the_grown_file_cannot_be_mapped_*",
    ],
    "QEMU fails if a child starts a thread, and its parent had several": [
        "test_a_fork_during_another_threads_commit_*",
    ],
    "strace would see QEMU's calls": ["test_handles_with_and_without_sync_share_a_store"],
}
WITH_SEMAPHORES = {
    "LMDB's semaphores belong to the user who made them": [
        "test_a_child_that_is_another_user_writes_*",
    ],
}

SKIPPED = {}
if sys.platform == "win32":
    SKIPPED = ON_WINDOWS | (UNDER_WINE if hasattr(ctypes.windll.ntdll, "wine_get_version") else {})
elif "QEMU_CPU" in os.environ:
    SKIPPED = UNDER_QEMU
elif sys.platform == "darwin" or "KEYSTORE_SEMAPHORES" in os.environ:
    SKIPPED = WITH_SEMAPHORES


def pytest_collection_modifyitems(items):
    for reason, patterns in SKIPPED.items():
        for item in items:
            if any(fnmatch(item.nodeid, f"*{pattern}") for pattern in patterns):
                item.add_marker(pytest.mark.skip(reason=reason))
