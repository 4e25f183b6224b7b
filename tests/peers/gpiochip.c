/* A stand-in for a Raspberry Pi's /dev/gpiochip0, to be preloaded under the real lgpio.
 *
 * It answers the kernel's GPIO ioctls, version 2. The folder $GPIOCHIP_FOLDER holds the chip, so
 * that all processes share it:
 *   chipN   the label of /dev/gpiochipN, which exists if this file does
 *   model   the board's revision code, as the device tree has it
 *   N       line N. Its claim is a lock on this file, which ends with its process
 *   N.log   a row for each change: monotonic time, then 0, 1 or z (not driven)
 *   N.wire  the level that is applied from outside, if any
 * Like a Pi without strict_gpiod, it goes on driving a line that nobody holds.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/gpio.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { LINES = 54, DESCRIPTORS = 4096 };

static struct { int line; __u64 flags; char state; } claims[DESCRIPTORS];

static int open_part(const char *pattern, int number, int flags) {
    char name[32], path[4096];
    snprintf(name, sizeof name, pattern, number);
    snprintf(path, sizeof path, "%s/%s", getenv("GPIOCHIP_FOLDER"), name);
    return syscall(SYS_openat, AT_FDCWD, path, flags | O_CLOEXEC, 0666);
}

static int open_any(const char *path, int flags, va_list rest) {
    int number;
    if (sscanf(path, "/dev/gpiochip%d", &number) == 1) return open_part("chip%d", number, O_RDWR);
    if (!strcmp(path, "/proc/device-tree/system/linux,revision")) return open_part("model", 0, 0);
    return syscall(SYS_openat, AT_FDCWD, path, flags, va_arg(rest, int));
}

#define OPEN(name)                                    \
    int name(const char *path, int flags, ...) {      \
        va_list rest;                                 \
        va_start(rest, flags);                        \
        int descriptor = open_any(path, flags, rest); \
        va_end(rest);                                 \
        return descriptor;                            \
    }
OPEN(open)
OPEN(open64)

static void set_state(int descriptor, char state) {
    if (claims[descriptor].state == state) return;
    claims[descriptor].state = state;
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    int log = open_part("%d.log", claims[descriptor].line, O_WRONLY | O_CREAT | O_APPEND);
    dprintf(log, "%ld.%09ld %c\n", now.tv_sec, now.tv_nsec, state);
    close(log);
}

static int fail(int number) {
    errno = number;
    return -1;
}

static int claim(struct gpio_v2_line_request *request) {
    if (request->num_lines != 1 || request->offsets[0] >= LINES) return fail(EINVAL);
    int descriptor = open_part("%d", request->offsets[0], O_RDWR | O_CREAT);
    if (descriptor < 0 || descriptor >= DESCRIPTORS) return fail(EMFILE);
    if (flock(descriptor, LOCK_EX | LOCK_NB)) return close(descriptor), fail(EBUSY);
    char state = request->config.flags & GPIO_V2_LINE_FLAG_OUTPUT ? '0' : 'z';
    for (unsigned index = 0; index < request->config.num_attrs; index++) {
        struct gpio_v2_line_config_attribute *given = &request->config.attrs[index];
        if (state == '0' && given->attr.id == GPIO_V2_LINE_ATTR_ID_OUTPUT_VALUES)
            state += given->mask & given->attr.values & 1;
    }
    claims[descriptor].line = request->offsets[0];
    claims[descriptor].flags = request->config.flags;
    claims[descriptor].state = 0;
    set_state(descriptor, state);
    request->fd = descriptor;
    return 0;
}

static int level(int descriptor) {
    char state = claims[descriptor].state;
    if (state == 'z') {
        int wire = open_part("%d.wire", claims[descriptor].line, O_RDONLY);
        if (wire < 0 || read(wire, &state, 1) != 1)
            state = claims[descriptor].flags & GPIO_V2_LINE_FLAG_BIAS_PULL_UP ? '1' : '0';
        if (wire >= 0) close(wire);
    }
    return state == '1';
}

static int describe(struct gpio_v2_line_info *info) {
    info->flags = GPIO_V2_LINE_FLAG_INPUT;
    for (int descriptor = 0; descriptor < DESCRIPTORS; descriptor++)
        if (claims[descriptor].state && claims[descriptor].line == (int)info->offset)
            info->flags = claims[descriptor].flags;
    return 0;
}

int ioctl(int descriptor, unsigned long request, ...) {
    va_list rest;
    va_start(rest, request);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    struct gpiochip_info *chip = argument;
    struct gpio_v2_line_values *values = argument;
    switch ((unsigned)request) {
    case GPIO_GET_CHIPINFO_IOCTL:
        *chip = (struct gpiochip_info){.name = "gpiochip", .lines = LINES};
        return pread(descriptor, chip->label, sizeof chip->label - 1, 0) < 0 ? -1 : 0;
    case GPIO_V2_GET_LINEINFO_IOCTL:
        return describe(argument);
    case GPIO_V2_GET_LINE_IOCTL:
        return claim(argument);
    case GPIO_V2_LINE_GET_VALUES_IOCTL:
        values->bits = level(descriptor);
        return 0;
    case GPIO_V2_LINE_SET_VALUES_IOCTL:
        if (claims[descriptor].state == 'z') return fail(EPERM);
        if (values->mask & 1) set_state(descriptor, '0' + (values->bits & 1));
        return 0;
    }
    return syscall(SYS_ioctl, descriptor, request, argument);
}
