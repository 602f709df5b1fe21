/* Preloaded into the processes of a job, this logs the files that they open or look for: see reads.py.
 *
 * The wrappers take the C library's names by labels, since its headers redeclare and redirect those names.
 */
#define _GNU_SOURCE
#undef _FORTIFY_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

_Static_assert(sizeof(struct stat) == sizeof(struct stat64), "stat and stat64 are taken for one function");

static int is_under(const char *path, const char *folders) {
    for (size_t length; *folders; folders += length + (folders[length] != 0)) {
        length = strcspn(folders, "\n");
        if (!strncmp(path, folders, length)) return 1;
    }
    return 0;
}

/* Appends "kind, stamp, absolute path" in one write, to a log for each machine: NFS would mix up their appends. */
void pde_tr_note(char kind, const char *stamp, const char *base, const char *path) {
    const char *logs = getenv("PDE_TR_READS"), *ignored = getenv("PDE_TR_READS_IGNORED");
    char host[256] = "", name[PATH_MAX], line[2 * PATH_MAX];
    if (!logs || !ignored) return;
    int length = snprintf(line, sizeof line, "%c\t%s\t%s%s%s", kind, stamp, base, *base ? "/" : "", path);
    if (length >= (int)sizeof line) return; /* too long for any file */
    gethostname(host, sizeof host - 1);
    snprintf(name, sizeof name, "%s/%s.log", logs, host);
    int log = syscall(SYS_openat, AT_FDCWD, name, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0666);
    if (log < 0 || write(log, line, length + 1) != length + 1) { /* a log with a gap must not pass for whole */
        snprintf(name, sizeof name, "%s/whole", logs);
        unlink(name);
    }
    if (log >= 0) close(log);
}

static void note(char kind, int folder, const char *path) {
    const char *ignored = getenv("PDE_TR_READS_IGNORED");
    if (!ignored || !path || !*path || is_under(path, ignored)) return;
    char base[PATH_MAX] = "", link[64], stamp[96] = "";
    struct stat found;
    int before = errno;
    if (*path != '/') {
        snprintf(link, sizeof link, folder == AT_FDCWD ? "/proc/self/cwd" : "/proc/self/fd/%d", folder);
        if (readlink(link, base, sizeof base - 1) < 0) *base = 0;
    }
    if (!fstatat(folder, path, &found, 0))
        snprintf(stamp, sizeof stamp, "%lld %lld %lld", (long long)found.st_size,
                 found.st_mtim.tv_sec * 1000000000LL + found.st_mtim.tv_nsec,
                 found.st_ctim.tv_sec * 1000000000LL + found.st_ctim.tv_nsec);
    pde_tr_note(kind, stamp, base, path);
    errno = before;
}

static char by_flags(int flags) {
    if (flags & (O_PATH | O_DIRECTORY)) return 'l';
    if ((flags & O_ACCMODE) == O_WRONLY || flags & (O_TRUNC | O_EXCL)) return 'w';
    return (flags & O_ACCMODE) == O_RDWR ? 'u' : 'r';
}

static char by_mode(const char *mode) {
    int is_both = strchr(mode, '+') != NULL;
    return *mode == 'w' ? 'w' : is_both ? 'u' : *mode == 'r' ? 'r' : 'w';
}

#define WRAP(type, name, ...) type noted_##name(__VA_ARGS__) __asm__(#name); type noted_##name(__VA_ARGS__)
#define NEXT(name) ((__typeof__(&noted_##name))dlsym(RTLD_NEXT, #name))
#define MODE(flags) \
    va_list rest; va_start(rest, flags); \
    int mode = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(rest, int) : 0; \
    va_end(rest)

#define OPEN(name) WRAP(int, name, const char *path, int flags, ...) { \
    MODE(flags); note(by_flags(flags), AT_FDCWD, path); return NEXT(name)(path, flags, mode); }
#define OPEN_AT(name) WRAP(int, name, int folder, const char *path, int flags, ...) { \
    MODE(flags); note(by_flags(flags), folder, path); return NEXT(name)(folder, path, flags, mode); }
#define FOPEN(name) WRAP(FILE *, name, const char *path, const char *mode) { \
    note(by_mode(mode), AT_FDCWD, path); return NEXT(name)(path, mode); }
#define STAT(name) WRAP(int, name, const char *path, struct stat *found) { \
    note('l', AT_FDCWD, path); return fstatat(AT_FDCWD, path, found, 0); }
/* As called by programs that were built against a C library before 2.33. */
#define OLD_STAT(name) WRAP(int, name, int version, const char *path, struct stat *found) { \
    return noted_stat(path, found); }

OPEN(open) OPEN(open64) OPEN(__open_2) OPEN(__open64_2)
OPEN_AT(openat) OPEN_AT(openat64) OPEN_AT(__openat_2) OPEN_AT(__openat64_2)
FOPEN(fopen) FOPEN(fopen64)
STAT(stat) STAT(stat64) OLD_STAT(__xstat) OLD_STAT(__xstat64)

WRAP(int, access, const char *path, int mode) {
    note('l', AT_FDCWD, path);
    return NEXT(access)(path, mode);
}
