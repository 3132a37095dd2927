/* weir's C interface beyond the malloc family: the reservoir, statistics, arenas, pools and
   allocation points. `weir lib --install FOLDER` writes the libraries that go with it.

   Sizes are in bytes. An arena or a pool may be shared between threads. A point belongs to one
   thread at a time. */
#ifndef WEIR_H
#define WEIR_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ---- The process's heap: malloc, and each pool that has no private arena ---- */

/* Sets the size of the low-memory reservoir, and fills it. Returns 0, or ENOMEM if it cannot be
   filled now; requests with no permit are then refused until it can. */
int weir_set_reservoir_limit(size_t size);

/* Writes the heap profile in pprof's format, with gzip's framing if the path ends in .gz. The file
   is whole or absent. Returns 0 or an error number, which is ENODATA unless WEIR_CONF sets
   sample_every. An error also gives one line on standard error. A signal handler may call it. */
int weir_write_profile(const char *path);

/* Calls work(argument) with a permit: this thread may draw on the reservoir of any arena. Do not
   longjmp out. */
void weir_with_permit(void (*work)(void *), void *argument);

/* The handler is called with a request's size before the request is refused. It has a permit, runs
   on one thread at a time, and may allocate and free. The request is then tried once more. NULL
   removes it. A pool that refuses a block does not call it. */
void weir_set_low_memory_handler(void (*handler)(size_t size));

/* Later versions add fields only at the end, here and in the other statistics. */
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

enum weir_statistics_format { WEIR_TEXT, WEIR_JSON, WEIR_PROMETHEUS };

/* Writes where the memory is, with a row for each size class. It does not allocate. Like snprintf,
   it writes at most `size` bytes, the last of them a zero, and returns the length of the whole text.
   For an unknown format that is 0, and errno is EINVAL. */
size_t weir_format_statistics(char *buffer, size_t size, enum weir_statistics_format format);

/* ---- Errors ----

   A function below that fails returns NULL, and sets errno: ENOMEM if memory is lacking, or EINVAL
   if the request can never be served. One that returns no pointer changes nothing if it is misused.
   It sets errno, and also writes a line to standard error. Destroying or freeing NULL does nothing. */

/* Says why this thread's last failed call failed; or "". The text lasts until its next failure. */
const char *weir_last_error(void);

/* ---- Private arenas: memory under a commit limit and with a reservoir of its own ---- */

typedef struct weir_arena weir_arena;

/* The configuration is as in WEIR_CONF, with only the arena's parameters: commit_limit, reservoir,
   purge_delay, spare_ratio, huge_pages and huge_pages_limit. NULL means the defaults. */
weir_arena *weir_arena_create(const char *config);

/* Refused, with EBUSY, while the arena has pools. */
void weir_arena_destroy(weir_arena *arena);

struct weir_arena_stats {
    uint64_t mapped;    /* address space */
    uint64_t committed; /* what counts toward commit_limit: the next four */
    uint64_t in_use;    /* what its pools have */
    uint64_t spare;     /* free, and not yet back with the system */
    uint64_t metadata;
    uint64_t reservoir_size;
    uint64_t reservoir_limit;
    uint64_t reservoir_withdrawals;
};

/* Pass sizeof *stats as the size. */
void weir_arena_get_stats(weir_arena *arena, struct weir_arena_stats *stats, size_t size);

/* ---- Pools ---- */

typedef struct weir_pool weir_pool;

/* The configuration is as in WEIR_CONF, such as "pool.class:mfs,pool.unit_size:48". NULL means the
   defaults. If it has any of the arena's parameters, the pool gets a private arena with those.

   Blocks are aligned to pool.alignment, which is 16 here unless it is given. In msc and mfs, which
   lack that parameter, they are aligned to 16 if the size or the unit is a multiple of 16, and
   otherwise to 8. */
weir_pool *weir_pool_create(const char *config);

/* A pool in this arena, whose parameters the configuration must not have. With NULL as the arena,
   this is weir_pool_create. */
weir_pool *weir_pool_create_in(weir_arena *arena, const char *config);

/* Frees all its blocks. Refused, with EBUSY, while the pool has points or roots. */
void weir_pool_destroy(weir_pool *pool);

/* These take the pool's lock, and serve every class but ams. A size of 0 gets a real block. A free
   takes the size that was asked for, and a block from the pool or from any of its points. */
void *weir_pool_alloc(weir_pool *pool, size_t size);
void weir_pool_free(weir_pool *pool, void *block, size_t size);

/* Gives the system all the memory that the pool and its arena can do without. */
void weir_pool_trim(weir_pool *pool);

struct weir_pool_stats {
    uint64_t total_size; /* what it has from its arena */
    uint64_t free_size;  /* the part of that in no block and no point */
    uint64_t buffer_fills;
    uint64_t bytes_filled;  /* given to points */
    uint64_t bytes_emptied; /* given back by points */
    uint64_t ranges_failed_over;
    uint64_t collections; /* this and the next two are 0 unless the class is ams */
    uint64_t failed_commits;
    uint64_t kept_size; /* what the last collection kept, in objects and points */
};

/* Pass sizeof *stats as the size. */
void weir_pool_get_stats(weir_pool *pool, struct weir_pool_stats *stats, size_t size);

/* ---- Allocation points: one thread's buffer on a pool, which it uses with no lock ---- */

/* Names that end in _, and the fields of these two structures, are for the inline functions alone.
   Their places and meanings never change, so a compiled program runs on later libraries. */

/* A point's two tables have an entry for each 8 bytes, up to the largest small size. */
enum { WEIR_MAX_SMALL_ = 1024, WEIR_USE_BINS_ = 1 };

/* The start of a stack of free blocks of one size. */
struct weir_bin_ {
    void **top; /* it points to NULL if there are none */
    uint64_t allocations;
};

/* The start of a point, which cannot be copied. */
typedef struct weir_point {
    size_t block_sizes[WEIR_MAX_SMALL_ / 8]; /* more than any buffer, for a size that is refused */
    size_t max_size;  /* no larger block is cut from the buffer inline */
    size_t keep_bits; /* this and the next round up other sizes: see weir_block_size_ */
    size_t set_bits;
    struct weir_bin_ *const *bins; /* a table, if the limit can be WEIR_USE_BINS_ */
    volatile uintptr_t init;       /* the end of the committed blocks */
    uintptr_t library_own;
    /* The end of the buffer; or WEIR_USE_BINS_; or 0 for the slow path, which any thread may set. */
    volatile uintptr_t limit;
} weir_point;

/* This fails to compile if an option or the target gives another layout than the library's. */
typedef char weir_layout_check_[offsetof(weir_point, bins) == 1048 &&
                                offsetof(weir_point, init) == 1056 &&
                                offsetof(weir_point, limit) == 1072 &&
                                offsetof(struct weir_bin_, allocations) == 8 ? 1 : -1];

/* In a collected pool, the point's objects have exact references. */
weir_point *weir_point_create(weir_pool *pool);

/* Its blocks stay in the pool. */
void weir_point_destroy(weir_point *point);

/* These are calls, but take a lock only now and then. They serve every class but ams, and use freed
   blocks again soonest. The alignment is a power of two, or 0 for the pool's own. A free takes the
   size and the alignment that were asked for, and a block from anywhere in the same pool. */
void *weir_point_alloc(weir_point *point, size_t size, size_t alignment);
void weir_point_free(weir_point *point, void *block, size_t size, size_t alignment);

void *weir_reserve_slow_(weir_point *point, size_t size);
int weir_commit_slow_(weir_point *point, void *block, size_t size);

/* A size of 0 counts as 1. */
static __inline__ size_t weir_last_byte_(size_t size) {
    return size == 0 ? 0 : size - 1;
}

/* For a small size that the compiler knows, this is one load. */
static __inline__ size_t weir_block_size_(const weir_point *point, size_t size) {
    size_t negated_size = ~weir_last_byte_(size);
    if (size <= WEIR_MAX_SMALL_) return point->block_sizes[weir_last_byte_(size) / 8];
    /* Rounding the negated size down rounds the size up. A class with one size keeps no bit. */
    return 0 - ((negated_size & point->keep_bits) | point->set_bits);
}

#ifdef __cplusplus
#define WEIR_CAST_(type, value) reinterpret_cast<type>(value)
#else
#define WEIR_CAST_(type, value) ((type)(value))
#endif

/* The first step of an allocation, in any class. Initialize the block, and then commit it. Any other
   call on the point in between cancels the reservation, which must then not be committed. */
static __inline__ void *weir_reserve(weir_point *point, size_t size) {
    uintptr_t start = point->init;
    uintptr_t end = start + weir_block_size_(point, size);
    uintptr_t limit = point->limit;
    int is_size_usable = size <= WEIR_MAX_SMALL_ || size <= point->max_size;
    if (__builtin_expect(is_size_usable, 1) && __builtin_expect(end <= limit, 1)) {
        /* This spares the caller its test for NULL. */
        if (start == 0) __builtin_unreachable();
        return WEIR_CAST_(void *, start);
    }
    if (limit == WEIR_USE_BINS_ && size <= WEIR_MAX_SMALL_) {
        void *block = *point->bins[weir_last_byte_(size) / 8]->top;
        if (block) return block;
    }
    return weir_reserve_slow_(point, size);
}

/* The second step, with the same size. 0 means that a collection came in between: forget the block,
   and reserve again. In the other classes it never fails. */
static __inline__ int weir_commit(weir_point *point, void *block, size_t size) {
    uintptr_t end = WEIR_CAST_(uintptr_t, block) + weir_block_size_(point, size);
    /* A collector clears the limit, stops this thread, and reads init. So it must find the block
       initialized if init has moved, and otherwise this must find the limit cleared. Stopping a
       thread is a barrier for the processor, so only the compiler needs them here. */
    __asm__ __volatile__("" : : : "memory");
    point->init = end;
    __asm__ __volatile__("" : : : "memory");
    if (__builtin_expect(point->limit > WEIR_USE_BINS_, 1)) return 1;
    if (point->limit == WEIR_USE_BINS_ && size <= WEIR_MAX_SMALL_) {
        struct weir_bin_ *bin = point->bins[weir_last_byte_(size) / 8];
        if (*bin->top == block) {
            bin->top++;
            bin->allocations++;
            return 1;
        }
    }
    return weir_commit_slow_(point, block, size);
}

#undef WEIR_CAST_

/* ---- Frames, for the class mbr: freeing in one step all that a point has allocated since ---- */

typedef struct weir_frame {
    uintptr_t opaque[2];
} weir_frame;

/* Frames nest. Popping one also ends those that were pushed after it. Pop each at most once. */
weir_frame weir_frame_push(weir_point *point);
void weir_frame_pop(weir_point *point, weir_frame frame);

/* ---- Collected pools, of the class ams ----

   The manual's page "The collected pool" lists all that the program must guarantee. Above all: each
   thread that touches an object is registered, and leaves the signal SIGPWR alone. */

/* The two functions of a format run while threads are stopped. They must not allocate, take a lock,
   call weir or throw. The first gives the size that an object was reserved with. The second calls
   fix(state, &field) for each field of the object that holds a reference. */
typedef void weir_fix_function(void *state, void *field);
typedef size_t weir_size_function(void *object);
typedef void weir_scan_function(void *object, weir_fix_function *fix, void *state);

/* As weir_pool_create_in, for objects in this format. The class is ams, and need not be given. */
weir_pool *weir_pool_create_collected(weir_arena *arena, const char *config,
                                      weir_size_function *size, weir_scan_function *scan);

/* What the references in an object or a root are. */
typedef enum weir_rank {
    WEIR_RANK_NONE = 0,      /* there are none */
    WEIR_RANK_AMBIGUOUS = 1, /* any value; one that points into an object keeps it alive */
    WEIR_RANK_EXACT = 2,     /* NULL, or the start of an object of the pool, which is kept alive */
    WEIR_RANK_WEAK = 3       /* the same, but set to NULL when nothing else keeps the object */
} weir_rank;

/* A point for objects whose references all have this rank. */
weir_point *weir_point_create_ranked(weir_pool *pool, weir_rank rank);

typedef struct weir_root weir_root;

/* Makes an array of pointers a root. It must stay valid until the root is destroyed. */
weir_root *weir_root_create(weir_pool *pool, void *table, size_t count, weir_rank rank);

/* Registers the calling thread, which must destroy the root before it exits. With
   WEIR_RANK_AMBIGUOUS, its local variables keep objects alive. With WEIR_RANK_NONE they do not. */
weir_root *weir_root_create_for_thread(weir_pool *pool, weir_rank stack);

void weir_root_destroy(weir_root *root);

/* Collects now. A pool also collects by itself, as it grows and before it refuses a request. */
void weir_pool_collect(weir_pool *pool);

#ifdef __cplusplus
}
#endif

#endif
