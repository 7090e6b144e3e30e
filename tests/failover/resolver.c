/* Preloaded into keyway, to resolve names that end in ".test" from files that a test rewrites.
 * The file $KEYWAY_TEST_HOSTS/NAME holds an IP address; while it is missing, the lookup hangs. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

typedef int (*lookup)(const char *, const char *, const struct addrinfo *, struct addrinfo **);

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    lookup real = (lookup)dlsym(RTLD_NEXT, "getaddrinfo");
    const char *suffix = name ? strrchr(name, '.') : NULL;
    if (!suffix || strcmp(suffix, ".test") != 0) {
        return real(name, service, hints, found);
    }
    char path[4096], ip[64] = {0};
    snprintf(path, sizeof path, "%s/%s", getenv("KEYWAY_TEST_HOSTS"), name);
    int file;
    while ((file = open(path, O_RDONLY)) < 0) {
        usleep(10000);
    }
    ssize_t length = read(file, ip, sizeof ip - 1);
    close(file);
    return length > 0 ? real(ip, service, hints, found) : EAI_NONAME;
}
