/* The caller's memory, and the caller's say in how long a job goes on. The engine allocates nothing. */
#ifndef ARENA_H
#define ARENA_H
#include "engine.h"
#include "lanes.h"

enum { ALIGNMENT = 64 };
/* The address sanitizer would see only the whole of the memory, so it is told of a gap after each part. */
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
enum { GUARD = 256 };
#else
enum { GUARD = 0 };
#endif

/* Without a `start` it only adds up what is taken, so one function both measures a job's memory and lays it out. */
typedef struct {
    char *start;
    size_t used;
} Arena;

static inline void *take(Arena *arena, size_t count, size_t size) {
    void *taken = arena->start ? arena->start + arena->used : NULL;
    const size_t room = (count * size + GUARD + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
#ifdef __SANITIZE_ADDRESS__
    if (taken) __asan_poison_memory_region(taken, room), __asan_unpoison_memory_region(taken, count * size);
#endif
    arena->used += room;
    return taken;
}

static inline Lanes *take_lanes(Arena *arena, size_t count) { return take(arena, count, sizeof(Lanes)); }
static inline double *take_doubles(Arena *arena, size_t count) { return take(arena, count, sizeof(double)); }
static inline int larger_int(int a, int b) { return a > b ? a : b; }
static inline int smaller_int(int a, int b) { return a < b ? a : b; }

/* The caller is asked after about this many operations: some milliseconds. */
#define OPERATIONS_BETWEEN_POLLS 2e7

typedef struct {
    Poll goes_on;
    double operations;
    int stopped;
} Watch;

/* Counts work that has been done. Returns whether the job is to be abandoned. */
static inline int must_stop(Watch *watch, double operations) {
    if (!watch->stopped && (watch->operations += operations) > OPERATIONS_BETWEEN_POLLS) {
        watch->operations = 0;
        watch->stopped = watch->goes_on && !watch->goes_on();
    }
    return watch->stopped;
}
#endif
