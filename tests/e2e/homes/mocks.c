/* Preloaded into dhtfs: the locks of NFSv4, a slow DNS server, and a clock that is set back. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

static long setting(const char *name) {
    const char *value = getenv(name);
    return value ? atol(value) : 0;
}

/* As nfs4_proc_lock in Linux. A directory's lock never goes to the server. */
int flock(int fd, int operation) {
    int (*real)(int, int) = dlsym(RTLD_NEXT, "flock");
    int mode = fcntl(fd, F_GETFL) & O_ACCMODE;
    struct stat file;
    if (fstat(fd, &file) == 0 && S_ISREG(file.st_mode) &&
        (((operation & LOCK_SH) && mode == O_WRONLY) || ((operation & LOCK_EX) && mode == O_RDONLY))) {
        errno = EBADF;
        return -1;
    }
    return real(fd, operation);
}

/* Knows one name, and never asks a real server. */
int getaddrinfo(const char *host, const char *service, const struct addrinfo *hints,
                struct addrinfo **found) {
    int (*real)(const char *, const char *, const struct addrinfo *, struct addrinfo **) =
        dlsym(RTLD_NEXT, "getaddrinfo");
    struct addrinfo numeric = {.ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_DGRAM};
    if (!host || strcmp(host, "node.test") != 0)
        return EAI_NONAME;
    sleep(setting("MOCK_DNS_SECONDS"));
    return real("127.0.0.1", service, &numeric, found);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int (*real)(clockid_t, struct timespec *) = dlsym(RTLD_NEXT, "clock_gettime");
    int result = real(clock, time);
    if (result == 0 && clock == CLOCK_REALTIME)
        time->tv_sec -= setting("MOCK_SECONDS_BEHIND");
    return result;
}
