/* calls.h for Windows 10 and later. Descriptors are the C runtime's, which Python uses too. */
#define WIN32_LEAN_AND_MEAN
#include <windows.h>

#include <io.h>
#include <process.h>
#include <sddl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

#include "keystore/_storage/system/calls.h"

#define MAX_DESCRIPTORS 8192 /* the C runtime's limit */
#define OVER_QUOTA 1295      /* ERROR_DISK_QUOTA_EXCEEDED, which MinGW does not name */
#define LONGEST_PATH 32768
#define SHARE_DATA (FILE_SHARE_READ | FILE_SHARE_WRITE)
#define SHARE_ALL (SHARE_DATA | FILE_SHARE_DELETE)

/* A lock stops others from reading or writing its bytes, so ours lie beyond any file's data.
   LMDB's own lock on byte 0 is therefore not seen here: windows.py asks about that one. */
#define FIRST_BYTE ((uint64_t)1 << 56)
#define WHOLE_FILE (-1) /* the byte that `lock_file` locks, counted from there */

/* What Windows cannot do with a folder's handle: open a name within it, and lock it. */
static struct {
    wchar_t *path; /* NULL unless the descriptor is a folder's */
    HANDLE lock;
} folders[MAX_DESCRIPTORS];

static int fail(int code) {
    errno = code;
    return -1;
}

static int failed(void) {
    switch (GetLastError()) {
    case ERROR_FILE_NOT_FOUND: case ERROR_PATH_NOT_FOUND: case ERROR_INVALID_DRIVE:
    case ERROR_BAD_NETPATH: case ERROR_BAD_NET_NAME: case ERROR_DELETE_PENDING: return fail(ENOENT);
    case ERROR_DIRECTORY: return fail(ENOTDIR);
    case ERROR_FILE_EXISTS: case ERROR_ALREADY_EXISTS: return fail(EEXIST);
    case ERROR_ACCESS_DENIED: return fail(EACCES);
    case ERROR_WRITE_PROTECT: return fail(EROFS);
    case ERROR_SHARING_VIOLATION: case ERROR_USER_MAPPED_FILE: return fail(ETXTBSY);
    case ERROR_LOCK_VIOLATION: case ERROR_IO_PENDING: return fail(EAGAIN);
    case ERROR_DISK_FULL: case ERROR_HANDLE_DISK_FULL: case OVER_QUOTA: return fail(ENOSPC);
    case ERROR_NOT_ENOUGH_MEMORY: case ERROR_OUTOFMEMORY:
    case ERROR_COMMITMENT_LIMIT: return fail(ENOMEM);
    case ERROR_TOO_MANY_OPEN_FILES: return fail(EMFILE);
    case ERROR_FILENAME_EXCED_RANGE: return fail(ENAMETOOLONG);
    case ERROR_INVALID_HANDLE: return fail(EBADF);
    case ERROR_NO_UNICODE_TRANSLATION: return fail(EILSEQ);
    case ERROR_INVALID_NAME: case ERROR_BAD_PATHNAME: case ERROR_INVALID_PARAMETER:
    case ERROR_INVALID_FUNCTION: case ERROR_NOT_SUPPORTED: return fail(EINVAL);
    default: return fail(EIO);
    }
}

#ifdef __MINGW32__ /* whose headers lack it */
_invalid_parameter_handler _set_thread_local_invalid_parameter_handler(_invalid_parameter_handler);
#endif

static void carry_on(const wchar_t *expression, const wchar_t *function, const wchar_t *file,
                     unsigned line, uintptr_t reserved) {}

/* By default the C runtime ends a process that names a closed descriptor. */
static HANDLE handle_of(int fd) {
    _invalid_parameter_handler before = _set_thread_local_invalid_parameter_handler(carry_on);
    HANDLE handle = (HANDLE)_get_osfhandle(fd);
    _set_thread_local_invalid_parameter_handler(before);
    return handle;
}

static wchar_t *folder_path(int fd) {
    return fd >= 0 && fd < MAX_DESCRIPTORS ? folders[fd].path : NULL;
}

/* The path of a name within a folder, which the caller frees, or NULL. */
static wchar_t *path_of(int folder, const char *name) {
    const wchar_t *start = folder == AT_FDCWD ? L"" : folder_path(folder);
    if (!start) return fail(EBADF), NULL;
    if (*start && !strcmp(name, ".")) name = "";
    int size = MultiByteToWideChar(CP_UTF8, MB_ERR_INVALID_CHARS, name, -1, NULL, 0);
    if (!size) return failed(), NULL;
    size_t length = wcslen(start);
    wchar_t *path = malloc((length + 1 + size) * sizeof(wchar_t));
    if (!path) return fail(ENOMEM), NULL;
    wmemcpy(path, start, length);
    if (length && *name && path[length - 1] != L'\\') path[length++] = L'\\';
    MultiByteToWideChar(CP_UTF8, MB_ERR_INVALID_CHARS, name, -1, path + length, size);
    return path;
}

static DWORD access_for(int flags) { return GENERIC_READ | (flags & O_RDWR ? GENERIC_WRITE : 0); }

/* Give a handle a descriptor. This takes over the handle, and a folder's path. */
static int adopt(HANDLE handle, wchar_t *path) {
    int is_open = handle != INVALID_HANDLE_VALUE;
    int fd = is_open ? _open_osfhandle((intptr_t)handle, _O_NOINHERIT) : failed();
    if (fd >= 0 && fd < MAX_DESCRIPTORS) {
        free(folders[fd].path); /* if the program has closed a folder behind our back */
        folders[fd].path = path;
        return fd;
    }
    if (fd >= 0) _close(fd), fail(EMFILE);
    else if (is_open) CloseHandle(handle);
    free(path);
    return -1;
}

/* A file is not shared for deletion, so nobody can replace it while it is open. */
int open_at(int folder, const char *name, int flags, int mode) {
    wchar_t *path = path_of(folder, name);
    if (!path) return -1;
    DWORD found = GetFileAttributesW(path);
    int exists = found != INVALID_FILE_ATTRIBUTES;
    int is_folder = exists && found & FILE_ATTRIBUTE_DIRECTORY;
    if (exists && flags & O_DIRECTORY && !is_folder) return free(path), fail(ENOTDIR);
    HANDLE handle = CreateFileW(
        path, access_for(flags), is_folder ? SHARE_ALL : SHARE_DATA, NULL,
        flags & O_EXCL ? CREATE_NEW : flags & O_CREAT ? OPEN_ALWAYS : OPEN_EXISTING,
        (is_folder ? FILE_FLAG_BACKUP_SEMANTICS : FILE_ATTRIBUTE_NORMAL) |
            (flags & O_NOFOLLOW ? FILE_FLAG_OPEN_REPARSE_POINT : 0),
        NULL);
    int fd = adopt(handle, is_folder ? path : NULL);
    if (!is_folder) free(path);
    FILE_ATTRIBUTE_TAG_INFO tag;
    if (fd >= 0 && flags & O_NOFOLLOW &&
        GetFileInformationByHandleEx(handle, FileAttributeTagInfo, &tag, sizeof tag) &&
        tag.FileAttributes & FILE_ATTRIBUTE_REPARSE_POINT &&
        IsReparseTagNameSurrogate(tag.ReparseTag))
        return close_descriptor(fd), fail(ELOOP);
    return fd;
}

void close_descriptor(int fd) {
    if (folder_path(fd)) {
        lock_file(fd, LOCK_UN);
        free(folders[fd].path);
        folders[fd].path = NULL;
    }
    if (handle_of(fd) != INVALID_HANDLE_VALUE) _close(fd);
}

int open_by_descriptor(int fd, int flags) {
    if (folder_path(fd)) return open_at(fd, ".", flags, 0);
    return adopt(ReOpenFile(handle_of(fd), access_for(flags), SHARE_DATA, 0), NULL);
}

int duplicate(int fd) { return handle_of(fd) == INVALID_HANDLE_VALUE ? fail(EBADF) : _dup(fd); }

int duplicate_over(int fd, int target) {
    if (_dup2(fd, target) < 0) return -1;
    keep_from_programs(target);
    return 0;
}

int access_mode(int fd) { return O_RDONLY; } /* only a forked child asks */
void keep_from_programs(int fd) { SetHandleInformation(handle_of(fd), HANDLE_FLAG_INHERIT, 0); }

static int status_of(HANDLE handle, FileStatus *out) {
    BY_HANDLE_FILE_INFORMATION basic;
    FILE_ID_INFO wide;
    if (!GetFileInformationByHandle(handle, &basic)) return failed();
    out->device = basic.dwVolumeSerialNumber;
    out->inode = (uint64_t)basic.nFileIndexHigh << 32 | basic.nFileIndexLow;
    out->size = out->allocated = (uint64_t)basic.nFileSizeHigh << 32 | basic.nFileSizeLow;
    /* On ReFS only the number of 128 bits is unique. Elsewhere its upper half is 0. */
    if (GetFileInformationByHandleEx(handle, FileIdInfo, &wide, sizeof wide)) {
        uint64_t halves[2];
        memcpy(halves, &wide.FileId, sizeof halves);
        if (halves[1]) out->inode = halves[0] + halves[1] * 0x9E3779B97F4A7C15ull;
    }
    return 0;
}

int file_status(int fd, const char *name, FileStatus *out) {
    if (!name) return status_of(handle_of(fd), out);
    wchar_t *path = path_of(fd, name);
    if (!path) return -1;
    HANDLE handle = CreateFileW(path, FILE_READ_ATTRIBUTES, SHARE_ALL, NULL, OPEN_EXISTING,
                                FILE_FLAG_BACKUP_SEMANTICS, NULL);
    int result = handle == INVALID_HANDLE_VALUE ? failed() : status_of(handle, out);
    if (handle != INVALID_HANDLE_VALUE) CloseHandle(handle);
    free(path);
    return result;
}

int is_on_overlay(int fd) { return 0; }

int64_t file_size(int fd) {
    LARGE_INTEGER size;
    return GetFileSizeEx(handle_of(fd), &size) ? size.QuadPart : failed();
}

int set_file_size(int fd, int64_t size) {
    FILE_END_OF_FILE_INFO end = {.EndOfFile.QuadPart = size};
    if (SetFileInformationByHandle(handle_of(fd), FileEndOfFileInfo, &end, sizeof end)) return 0;
    return failed();
}

int lengthen(int fd, int64_t size) {
    int64_t found = file_size(fd);
    return found < 0 ? -1 : found >= size ? 0 : set_file_size(fd, size);
}

/* NTFS takes such space back when the file is closed. */
int allocate_beyond_end(int fd, int64_t offset, int64_t size) { return fail(EOPNOTSUPP); }
uint64_t file_size_limit(void) { return UINT64_MAX; }

static OVERLAPPED place(uint64_t offset) {
    OVERLAPPED at = {0};
    at.Offset = (DWORD)offset, at.OffsetHigh = (DWORD)(offset >> 32);
    return at;
}

static DWORD at_most_2_gib(size_t size) { return size < MAXLONG ? (DWORD)size : MAXLONG; }

int64_t read_into(int fd, void *out, size_t size, int64_t offset) {
    OVERLAPPED at = place(offset);
    DWORD done;
    if (ReadFile(handle_of(fd), out, at_most_2_gib(size), &done, &at)) return done;
    return GetLastError() == ERROR_HANDLE_EOF ? 0 : failed();
}

int64_t write_from(int fd, const void *data, size_t size, int64_t offset) {
    OVERLAPPED at = place(offset);
    DWORD done;
    if (WriteFile(handle_of(fd), data, at_most_2_gib(size), &done, &at)) return done;
    return failed();
}

void *map_memory(int fd, size_t *size, int writable) {
    int64_t length = file_size(fd);
    if (length < 0) return NULL;
    if ((uint64_t)length < *size) *size = (size_t)length;
    DWORD protection = writable ? PAGE_READWRITE : PAGE_READONLY;
    HANDLE section = CreateFileMappingW(handle_of(fd), NULL, protection,
                                        (DWORD)(*size >> 32), (DWORD)*size, NULL);
    if (!section) return failed(), NULL;
    void *map = MapViewOfFile(section, writable ? FILE_MAP_WRITE : FILE_MAP_READ, 0, 0, *size);
    if (!map) failed();
    CloseHandle(section); /* the view keeps it */
    return map;
}

void unmap_memory(const void *map, size_t size) { UnmapViewOfFile(map); }
void stop_read_ahead(const void *map, size_t size) {} /* Windows takes no such hint for a map */
int is_address_space_limited(void) { return 0; }
int has_address_space(size_t size) { return 1; }

/* A folder is locked by keeping a named event in existence: one for all who share the lock, and
 * another for whoever has it alone. Each side makes its own and then looks for the other's, so at
 * least one of two rivals sees the other. An event ends with its last handle. */

static void name_event(char name[64], const FileStatus *folder, int exclusive) {
    snprintf(name, 64, "Global\\keystore-%llx-%llx-%s", (unsigned long long)folder->device,
             (unsigned long long)folder->inode, exclusive ? "alone" : "shared");
}

/* Not every driver need answer the first question. A drive letter of a share has a UNC path too. */
static int is_on_a_share(HANDLE handle) {
    FILE_REMOTE_PROTOCOL_INFO remote = {.StructureVersion = 2, .StructureSize = sizeof remote};
    if (GetFileInformationByHandleEx(handle, FileRemoteProtocolInfo, &remote, sizeof remote))
        return 1;
    wchar_t *path = malloc(LONGEST_PATH * sizeof(wchar_t));
    DWORD length = path ? GetFinalPathNameByHandleW(handle, path, LONGEST_PATH, 0) : 0;
    int is_unc = length && length < LONGEST_PATH && !wcsncmp(path, L"\\\\?\\UNC\\", 8);
    free(path);
    return is_unc;
}

static int try_folder(int fd, int exclusive) {
    FileStatus status;
    char own[64], rival[64];
    /* Other machines would see neither the events nor LMDB's mutexes, nor share our maps. */
    if (is_on_a_share(handle_of(fd))) return fail(ENOLCK);
    if (file_status(fd, NULL, &status) < 0) return -1;
    name_event(own, &status, exclusive);
    name_event(rival, &status, !exclusive);
    SECURITY_ATTRIBUTES anyone = {sizeof anyone, NULL, FALSE}; /* may open it, and no more */
    if (!ConvertStringSecurityDescriptorToSecurityDescriptorA(
            "D:(A;;0x100000;;;WD)", SDDL_REVISION_1, &anyone.lpSecurityDescriptor, NULL))
        return failed();
    SetLastError(0);
    HANDLE event = CreateEventExA(&anyone, own, 0, SYNCHRONIZE);
    int is_busy = exclusive && GetLastError() == ERROR_ALREADY_EXISTS;
    LocalFree(anyone.lpSecurityDescriptor);
    if (!event) return fail(ENOLCK);
    HANDLE other = OpenEventA(SYNCHRONIZE, FALSE, rival);
    is_busy |= other || GetLastError() != ERROR_FILE_NOT_FOUND;
    if (other) CloseHandle(other);
    if (is_busy) return CloseHandle(event), fail(EAGAIN);
    folders[fd].lock = event;
    return 0;
}

static int lock_folder(int fd, int mode) {
    if (folders[fd].lock) CloseHandle(folders[fd].lock);
    folders[fd].lock = NULL;
    if (mode == LOCK_UN) return 0;
    while (try_folder(fd, mode & LOCK_EX) < 0) {
        if (errno != EAGAIN || mode & LOCK_NB) return -1;
        Sleep(1);
    }
    return 0;
}

static int lock_range(int fd, int type, int64_t offset, uint64_t size, int wait) {
    OVERLAPPED at = place(FIRST_BYTE + offset);
    DWORD low = (DWORD)size, high = (DWORD)(size >> 32);
    DWORD flags = type == F_WRLCK ? LOCKFILE_EXCLUSIVE_LOCK : 0;
    if (!wait) flags |= LOCKFILE_FAIL_IMMEDIATELY;
    if (type == F_UNLCK) return UnlockFileEx(handle_of(fd), 0, low, high, &at) ? 0 : failed();
    return LockFileEx(handle_of(fd), flags, 0, low, high, &at) ? 0 : failed();
}

int lock_file(int fd, int mode) {
    if (folder_path(fd)) return lock_folder(fd, mode);
    lock_range(fd, F_UNLCK, WHOLE_FILE, 1, 0);
    if (mode == LOCK_UN) return 0;
    return lock_range(fd, mode & LOCK_EX ? F_WRLCK : F_RDLCK, WHOLE_FILE, 1, !(mode & LOCK_NB));
}

int lock_byte(int fd, int command, int type, int64_t offset) {
    return command == F_SETLK ? 0 : lock_range(fd, type, offset, 1, 0);
}

/* Windows cannot be asked about locks, so we take one and give it back. 1 means that we could. */
static int is_free_for(int fd, int type, int64_t offset, uint64_t size) {
    if (lock_range(fd, type, offset, size, 0) < 0) return errno == EAGAIN ? 0 : -1;
    return lock_range(fd, F_UNLCK, offset, size, 0) < 0 ? -1 : 1;
}

int64_t find_lock_before(int fd, int64_t stop) {
    int64_t low = 0, high = stop + 1; /* no byte before `low` is locked, and one before `high` is */
    for (int64_t end = stop; high - low > 1; end = low + (high - low) / 2) {
        int is_free = is_free_for(fd, F_WRLCK, low, end - low);
        if (is_free < 0) return -1;
        if (is_free) low = end;
        else high = end;
    }
    return low;
}

int is_byte_taken(int fd, int type, int64_t offset) { return !is_free_for(fd, type, offset, 1); }

void *open_named_lock(const char *name) {
    return OpenMutexA(SYNCHRONIZE | MUTEX_MODIFY_STATE, FALSE, name);
}

int try_named_lock(void *lock) {
    DWORD result = WaitForSingleObject(lock, 0);
    return result == WAIT_OBJECT_0 ? TAKEN : result == WAIT_ABANDONED ? ABANDONED : HELD;
}

void release_named_lock(void *lock) { ReleaseMutex(lock); }
void close_named_lock(void *lock) { CloseHandle(lock); }

int process_id(void) { return (int)GetCurrentProcessId(); }
void call_in_forked_children(void (*handler)(void)) {}

int start_deaf_thread(void (*run)(void *), void *argument) {
    return _beginthread(run, 0, argument) == (uintptr_t)-1 ? -1 : 0;
}

double monotonic(void) {
    LARGE_INTEGER count, frequency;
    QueryPerformanceCounter(&count);
    QueryPerformanceFrequency(&frequency);
    return (double)count.QuadPart / (double)frequency.QuadPart;
}

double rough_time(void) { return monotonic(); }
