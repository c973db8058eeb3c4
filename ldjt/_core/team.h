/* The little of OpenMP that the kernels use, and its serial stand-in. */
#ifndef LDJT_TEAM_H
#define LDJT_TEAM_H

#include <stddef.h>

#ifdef _OPENMP
#include <omp.h>
#include <time.h>

#define TEAM_AVAILABLE 1

static void team_run(void (*member)(void *, int), void *shared, int size) {
#pragma omp parallel num_threads(size)
    member(shared, omp_get_thread_num());
}

/* Add to a shared counter, and return what it held. */
static ptrdiff_t team_add(ptrdiff_t *counter, ptrdiff_t amount) {
    ptrdiff_t before;
#pragma omp atomic capture
    { before = *counter; *counter += amount; }
    return before;
}

static void team_nap(void) {
    const struct timespec millisecond = {0, 1000000};
    nanosleep(&millisecond, NULL);
}

#else

#define TEAM_AVAILABLE 0

static void team_run(void (*member)(void *, int), void *shared, int size) { member(shared, 0); }

static ptrdiff_t team_add(ptrdiff_t *counter, ptrdiff_t amount) {
    return (*counter += amount) - amount;
}

static void team_nap(void) {}

#endif
#endif
