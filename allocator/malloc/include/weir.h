/* What libweir.so offers beyond the malloc family. */
#ifndef WEIR_H
#define WEIR_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Sets the size of the low-memory reservoir, and fills it. Returns 0, or ENOMEM if it cannot be
   filled now; requests with no permit are then refused until it can. */
int weir_set_reservoir_limit(size_t size);

/* Calls work(argument) with a permit: this thread may draw on the reservoir. Do not longjmp out. */
void weir_with_permit(void (*work)(void *), void *argument);

/* The handler is called with a request's size before the request is refused. It has a permit, runs
   on one thread at a time, and may allocate and free. The request is then tried once more. NULL
   removes it. */
void weir_set_low_memory_handler(void (*handler)(size_t size));

/* Sizes are in bytes. Later versions add fields only at the end. */
struct weir_stats {
    uint64_t mapped;    /* address space */
    uint64_t committed; /* what counts toward commit_limit */
    uint64_t spare;     /* free, and not yet back with the system */
    uint64_t metadata;
    uint64_t pool_total_size;
    uint64_t pool_free_size; /* blocks in the threads' caches are not free */
    uint64_t reservoir_size;
    uint64_t reservoir_limit;
    uint64_t reservoir_withdrawals;
    uint64_t buffer_fills;
    uint64_t bytes_filled;
    uint64_t bytes_emptied;
    uint64_t ranges_failed_over;

    /* Where the memory is. The first seven add up to `committed`. */
    uint64_t live;            /* in live blocks, without the rounding */
    uint64_t rounding;        /* what size classes add to live blocks: an estimate */
    uint64_t thread_caches;   /* free blocks that threads hold */
    uint64_t free_in_spans;   /* free blocks beside live ones, without the next */
    uint64_t purged_in_spans; /* pages among those that are back with the system */
    uint64_t all_spare;       /* `spare`, the reservoir, and what pools keep for reuse */
    uint64_t all_metadata;    /* `metadata`, and the thread caches' own tables */
    uint64_t lazily_freed;    /* the part of `spare` that the system may take: an estimate */
};

/* Pass sizeof *stats as the size. */
void weir_get_stats(struct weir_stats *stats, size_t size);

#ifdef __cplusplus
}
#endif

#endif
