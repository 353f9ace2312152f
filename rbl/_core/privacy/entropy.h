/* The operating system's secure random bytes. Nothing is buffered, so a fork shares none. */
#ifndef RBL_ENTROPY_H
#define RBL_ENTROPY_H
#include <errno.h>
#include <stddef.h>
#include <sys/random.h>
#include <unistd.h>

/* Fill `buffer`, and return 0 or the error number. */
static int rbl_entropy(void *buffer, size_t size) {
    char *next = (char *)buffer;
    while (size) {
#if defined(__linux__)
        ssize_t got = getrandom(next, size, 0);
#else
        ssize_t got = size < 256 ? size : 256; /* getentropy's limit */
        if (getentropy(next, got) != 0) got = -1;
#endif
        if (got < 0 && errno == EINTR) continue;
        if (got <= 0) return got < 0 && errno ? errno : EIO;
        next += got;
        size -= got;
    }
    return 0;
}
#endif
