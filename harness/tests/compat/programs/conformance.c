/* The functions that allocate and free, as malloc(3), posix_memalign(3), malloc_usable_size(3),
 * cfree(3) and glibc's manual describe them. Where glibc's code differs, the code decides. */
#include "common.h"

#include <dirent.h>
#include <regex.h>

/* Volatile, so that the compiler does not reject the calls that they are given to. */
static volatile size_t zero = 0;
static volatile size_t huge = SIZE_MAX - 100;

/* No allocator sets this value, so finding it in errno shows that errno was left alone. */
#define UNTOUCHED EDOM

#define CHECK_FAILS(call, code) \
    do {                        \
        errno = 0;              \
        CHECK((call) == NULL);  \
        CHECK(errno == (code)); \
    } while (0)

/* One size from each range that an allocator is likely to treat in its own way. */
static const size_t SIZES[] = {1, 24, 1000, 5000, 70000, 600 * KiB, 5 * MiB, 40 * MiB};

static char *from_constructor;

__attribute__((constructor)) static void allocate_before_main(void) {
    from_constructor = strdup("early");
}

/* malloc, calloc and free */

/* The alignment of any type that fits into the size. */
static size_t natural_alignment(size_t size) {
    return size >= 16 ? 16 : 8;
}

static void every_size_is_aligned_and_usable(void) {
    for (size_t size = 1; size < 40 * MiB; size += 1 + size / 5) {
        char *block = malloc(size);
        CHECK(is_aligned(block, natural_alignment(size)));
        CHECK_AT_LEAST(malloc_usable_size(block), size);
        memset(block, 1, malloc_usable_size(block));
        errno = UNTOUCHED;
        free(block);
        CHECK(errno == UNTOUCHED);

        block = calloc(size, 1);
        CHECK(is_aligned(block, natural_alignment(size)));
        CHECK(all_bytes_are(block, size, 0));
        free(block);
    }
}

/* The manual promises 16 for every size, and programs keep tags in the four low bits. */
static void tiny_blocks_are_aligned_to_16(void) {
    for (int round = 0; round < 100; round++) {
        for (size_t size = 0; size <= 64; size++) {
            CHECK(is_aligned(malloc(size), 16));
            CHECK(is_aligned(calloc(size, 1), 16));
            CHECK(is_aligned(realloc(malloc(100), size + 1), 16));
        }
    }
}

static void usable_bytes_belong_to_one_block(void) {
    static unsigned char *blocks[3000];
    uint64_t random = 1;
    for (size_t index = 0; index < COUNT(blocks); index++) {
        size_t size = random_below(&random, (size_t)2 << index % 18);
        blocks[index] = index % 5 == 0 ? memalign((size_t)16 << index % 11, size) : malloc(size);
        CHECK(blocks[index] != NULL);
        CHECK_AT_LEAST(malloc_usable_size(blocks[index]), size);
        memset(blocks[index], index, malloc_usable_size(blocks[index]));
    }
    for (size_t index = 0; index < COUNT(blocks); index++) {
        CHECK(all_bytes_are(blocks[index], malloc_usable_size(blocks[index]), index));
        free(blocks[index]);
    }
}

static void size_zero_gives_unique_blocks(void) {
    void *blocks[] = {
        malloc(zero),        calloc(zero, zero),      calloc(zero, huge),
        calloc(huge, zero),  realloc(NULL, zero),     reallocarray(NULL, zero, huge),
        memalign(64, zero),  aligned_alloc(64, zero), memalign(4 * MiB, zero),
        valloc(zero),        pvalloc(zero),           NULL,
    };
    CHECK(posix_memalign(&blocks[COUNT(blocks) - 1], 64, zero) == 0);
    for (size_t index = 0; index < COUNT(blocks); index++) {
        CHECK(blocks[index] != NULL);
        for (size_t other = 0; other < index; other++) CHECK(blocks[index] != blocks[other]);
    }
    for (size_t index = 0; index < COUNT(blocks); index++) free(blocks[index]);
}

static void null_is_no_block(void) {
    errno = UNTOUCHED;
    free(NULL);
    CHECK(malloc_usable_size(NULL) == 0);
    CHECK(errno == UNTOUCHED);
}

static void check_calloc_is_clear(size_t size) {
    void *block = calloc(1, size);
    CHECK(block != NULL && all_bytes_are(block, size, 0));
    memset(block, 0xff, size);
    free(block);
}

/* An allocator skips the clearing of memory that it believes to be fresh. Each way to give up
 * dirty memory is a chance for it to be wrong. */
static void calloc_clears_used_memory(void) {
    for (size_t index = 0; index < COUNT(SIZES); index++) {
        size_t size = SIZES[index];
        free(allocate_filled(size, 0xff));
        check_calloc_is_clear(size);

        malloc_trim(0);
        check_calloc_is_clear(size);

        void *shrunk = realloc(allocate_filled(size, 0xff), size / 3 + 1);
        check_calloc_is_clear(size / 2 + 1);
        free(shrunk);

        void *moving = allocate_filled(size, 0xff);
        void *neighbour = allocate_filled(size, 0xff);
        moving = realloc(moving, 2 * size);
        check_calloc_is_clear(size);
        free(moving);
        free(neighbour);
        check_calloc_is_clear(2 * size);
    }
}

/* realloc */

static void realloc_keeps_contents(void) {
    char *block = NULL;
    size_t old_size = 0;
    for (size_t size = 1; size < 40 * MiB; size += 1 + size / 5) {
        block = realloc(block, size);
        CHECK(is_aligned(block, natural_alignment(size)));
        CHECK(all_bytes_are(block, old_size, 7));
        memset(block, 7, size);
        old_size = size;
    }
    for (size_t size = old_size; size > 33; size /= 3) {
        block = realloc(block, size);
        CHECK(is_aligned(block, 16) && all_bytes_are(block, size, 7));
    }
    block = reallocarray(block, 3, 11);
    CHECK(block != NULL && all_bytes_are(block, 33, 7));
    CHECK(realloc(block, zero) == NULL);
}

/* Containers take malloc_usable_size as their capacity, and fill it. */
static void realloc_keeps_all_usable_bytes(void) {
    for (size_t index = 0; index < COUNT(SIZES); index++) {
        char *block = malloc(SIZES[index]);
        size_t usable = malloc_usable_size(block);
        memset(block, 7, usable);
        block = realloc(block, 2 * usable);
        CHECK(block != NULL && all_bytes_are(block, usable, 7));
        free(block);
    }
}

/* The manual guarantees this, under "Changing the Size of a Block". */
static void realloc_to_the_same_size_does_not_move(void) {
    for (size_t index = 0; index < COUNT(SIZES); index++) {
        size_t size = SIZES[index];
        void *blocks[] = {malloc(size), calloc(size, 1), realloc(malloc(2 * size), size)};
        for (size_t at = 0; at < COUNT(blocks); at++) {
            uintptr_t address = (uintptr_t)blocks[at];
            void *same = reallocarray(realloc(blocks[at], size), size, 1);
            CHECK((uintptr_t)same == address);
            free(same);
        }
    }
}

static void realloc_to_the_usable_size_does_not_move(void) {
    for (size_t alignment = 16; alignment <= 4 * MiB; alignment *= 8) {
        for (size_t index = 0; index < COUNT(SIZES); index++) {
            void *block = memalign(alignment, SIZES[index]);
            uintptr_t address = (uintptr_t)block;
            block = realloc(block, malloc_usable_size(block));
            CHECK((uintptr_t)block == address);
            free(block);
        }
    }
}

/* weir does not record the size that was asked for. If the alignment made the block larger, the same
 * size looks like a shrink, and weir keeps only the contents. That cannot happen to a size that is a
 * multiple of the alignment, as aligned_alloc(3) asks for. */
static void realloc_of_an_aligned_block_to_the_same_size_keeps_it(void) {
    for (size_t alignment = 32; alignment <= 4 * MiB; alignment *= 2) {
        for (size_t index = 0; index < COUNT(SIZES) + 3; index++) {
            size_t size = index < 3 ? (index + 1) * alignment : SIZES[index - 3];
            size_t filled = size < 128 * KiB ? size : 128 * KiB;
            char *block = memalign(alignment, size);
            CHECK(block != NULL);
            memset(block, 'a', filled);
            block[size - 1] = 'a';
            uintptr_t address = (uintptr_t)block;

            block = realloc(block, size);
            CHECK(block != NULL && all_bytes_are(block, filled, 'a') && block[size - 1] == 'a');
            bool may_move = is_on_weir() && size % alignment != 0;
            CHECK((uintptr_t)block == address || may_move);
            free(block);
        }
    }
}

/* The blocks that are given up add up to several times the limit. */
static void realloc_frees_what_it_gives_up(void) {
    set_limit(RLIMIT_AS, address_space() + 256 * MiB);
    for (int round = 0; round < 300; round++) {
        void *blocks[] = {malloc(4 * MiB), malloc(4 * MiB), malloc(4 * MiB), malloc(4 * MiB)};
        for (size_t index = 0; index < COUNT(blocks); index++) CHECK(blocks[index] != NULL);
        errno = UNTOUCHED;
        CHECK(realloc(blocks[0], zero) == NULL);
        CHECK(reallocarray(blocks[1], zero, 8) == NULL);
        CHECK(reallocarray(blocks[2], 8, zero) == NULL);
        CHECK(errno == UNTOUCHED);
        CHECK(realloc(blocks[3], 100) != NULL);
    }
}

/* Alignment */

static void every_alignment_is_met(void) {
    for (size_t alignment = sizeof(void *); alignment <= 64 * MiB; alignment *= 2) {
        void *blocks[] = {
            NULL,
            aligned_alloc(alignment, 3 * alignment),
            aligned_alloc(alignment, alignment + 1), /* glibc does not insist on a multiple */
            memalign(alignment, 100),
            memalign(alignment, zero),
        };
        CHECK(posix_memalign(&blocks[0], alignment, 1) == 0);
        for (size_t at = 0; at < COUNT(blocks); at++) CHECK(is_aligned(blocks[at], alignment));
        for (size_t at = 0; at < COUNT(blocks); at++) {
            void *resized = realloc(blocks[at], 70000);
            CHECK(resized != NULL);
            free(resized);
        }
    }
}

static void posix_memalign_rejects_bad_alignments(void) {
    const size_t alignments[] = {0, 1, 2, 4, 12, 24, 4097, 3 * MiB, SIZE_MAX};
    for (size_t index = 0; index < COUNT(alignments); index++) {
        void *result = &result;
        errno = UNTOUCHED;
        CHECK(posix_memalign(&result, alignments[index], 8) == EINVAL);
        CHECK(result == &result && errno == UNTOUCHED);
    }
}

/* The manual says EINVAL, but the code rounds up wherever a power of two is left to round to. */
static void memalign_rounds_alignments_up(void) {
    for (int round = 0; round < 20; round++) {
        CHECK(is_aligned(memalign(zero, 100), 16));
        CHECK(is_aligned(memalign(1, 100), 16));
        CHECK(is_aligned(memalign(zero + 3, 100), 16));
        CHECK(is_aligned(memalign(zero + 24, 100), 32));
        CHECK(is_aligned(memalign(zero + 4097, 100), 8192));
        CHECK(is_aligned(aligned_alloc(1, 100), 16));

        /* glibc rounds here too, until 2.38, which refuses. */
        void *block = aligned_alloc(zero + 24, 48);
        CHECK(block == NULL ? errno == EINVAL : is_aligned(block, 32));
    }
    size_t largest_power = SIZE_MAX / 2 + 1 + zero;
    CHECK_FAILS(memalign(largest_power, 1), ENOMEM);
    CHECK_FAILS(memalign(largest_power + 1, 1), EINVAL);
    CHECK_FAILS(aligned_alloc(largest_power + 1, 1), EINVAL);
}

static void valloc_and_pvalloc_give_pages(void) {
    size_t page = page_size();
    const size_t sizes[] = {1, page - 1, page, page + 1, 9 * page + 1, 5 * MiB + 1};
    for (size_t index = 0; index < COUNT(sizes); index++) {
        size_t size = sizes[index];
        size_t rounded = (size + page - 1) / page * page;
        void *aligned = valloc(size);
        void *whole = pvalloc(size);
        CHECK(is_aligned(aligned, page) && is_aligned(whole, page));
        CHECK_AT_LEAST(malloc_usable_size(whole), rounded);
        memset(aligned, 1, size);
        memset(whole, 1, rounded);
        free(aligned);
        free(whole);
    }
    malloc_trim(0);
}

/* Errors */

static void check_every_function_refuses(size_t size) {
    char *volatile block = strdup("kept");
    CHECK_FAILS(malloc(size), ENOMEM);
    CHECK_FAILS(calloc(1, size), ENOMEM);
    CHECK_FAILS(realloc(NULL, size), ENOMEM);
    CHECK_FAILS(realloc(block, size), ENOMEM);
    CHECK_FAILS(reallocarray(block, size, 1), ENOMEM);
    CHECK_FAILS(memalign(4096, size), ENOMEM);
    CHECK_FAILS(aligned_alloc(4096, size), ENOMEM);
    CHECK_FAILS(valloc(size), ENOMEM);
    CHECK_FAILS(pvalloc(size), ENOMEM);
    void *result = &result;
    CHECK(posix_memalign(&result, 64, size) == ENOMEM);
    CHECK(result == &result);
    CHECK(strcmp(block, "kept") == 0);
    free(block);
}

/* Sizes near the top of their type wrap around when an allocator rounds them up. */
static void impossible_sizes_are_refused(void) {
    for (size_t distance = 1; distance <= 64 * MiB; distance *= 2) {
        check_every_function_refuses(SIZE_MAX - distance + 1);
        check_every_function_refuses(PTRDIFF_MAX - distance + 1);
        check_every_function_refuses(PTRDIFF_MAX + distance);
    }
    check_every_function_refuses(huge);
    check_every_function_refuses(huge / 4);
}

static void products_that_overflow_are_refused(void) {
    char *volatile block = strdup("kept");
    size_t root = ((size_t)1 << 32) + zero;
    CHECK_FAILS(calloc(huge / 2, 4), ENOMEM);
    CHECK_FAILS(calloc(root, root), ENOMEM);
    CHECK_FAILS(calloc(huge / 2 + 60, 2), ENOMEM);
    CHECK_FAILS(reallocarray(block, huge / 2 + 60, 2), ENOMEM);
    /* This product wraps to 0, which would free the block. */
    CHECK_FAILS(reallocarray(block, root, root), ENOMEM);
    CHECK(strcmp(block, "kept") == 0);
}

static void limits_give_enomem(void) {
    set_limit(RLIMIT_DATA, 512 * MiB);
    check_every_function_refuses(600 * MiB);
    set_limit(RLIMIT_AS, 256 * MiB);
    check_every_function_refuses(300 * MiB);
}

/* The man page says that errno is not set, but the code sets it. */
static void posix_memalign_sets_errno_when_out_of_memory(void) {
    void *result;
    errno = 0;
    CHECK(posix_memalign(&result, 64, huge) == ENOMEM && errno == ENOMEM);
    errno = 0;
    CHECK(posix_memalign(&result, 64, huge / 4) == ENOMEM && errno == ENOMEM);
}

static void a_full_heap_can_shrink_and_recover(void) {
    set_limit(RLIMIT_AS, 400 * MiB);
    void *shrinking = allocate_filled(MiB, 's');
    void **list = NULL;
    void **block;
    size_t total = 0;
    while ((block = malloc(60000)) != NULL) {
        *block = list;
        list = block;
        total += 60000;
    }
    CHECK(errno == ENOMEM);
    CHECK_AT_LEAST(total, 250 * MiB + 1);

    shrinking = realloc(shrinking, 60000);
    CHECK(shrinking != NULL && all_bytes_are(shrinking, 60000, 's'));

    /* Memory that was freed in small pieces can be had again as one. */
    while ((block = list) != NULL) {
        list = *block;
        free(block);
    }
    CHECK(malloc(200 * MiB) != NULL);
}

static void use_heap_and_watch_errno(void) {
    errno = UNTOUCHED;
    use_heap();
    free(calloc(1, 3 * MiB));
    free(memalign(MiB, 100));
    malloc_trim(0);
    CHECK(errno == UNTOUCHED);
}

static void ignore_signal(int number) {
    (void)number;
}

/* A wait for a lock fails with EAGAIN or EINTR, and must not leave that in errno. */
static void success_leaves_errno_alone(void) {
    CHECK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = ignore_signal}, NULL) == 0);
    struct background groups[2];
    for (size_t at = 0; at < COUNT(groups); at++) {
        start_background(&groups[at], use_heap_and_watch_errno);
    }
    while (groups[0].steps_done < 100) {
        CHECK(pthread_kill(groups[0].threads[0], SIGUSR1) == 0);
        sleep_microseconds(100);
    }
    for (size_t at = 0; at < COUNT(groups); at++) stop_background(&groups[at]);
}

/* The kernel refuses to purge a locked page, with EINVAL. */
static void free_preserves_errno_when_the_kernel_refuses(void) {
    char *blocks[8];
    for (size_t index = 0; index < COUNT(blocks); index++) {
        blocks[index] = allocate_filled(20 * MiB, 1);
        CHECK(mlock(blocks[index] + MiB, 1) == 0);
    }
    errno = UNTOUCHED;
    for (size_t index = 0; index < COUNT(blocks); index++) free(blocks[index]);
    CHECK(errno == UNTOUCHED);
}

/* Other names */

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *block, size_t size);
void *__libc_reallocarray(void *block, size_t count, size_t size);
void *__libc_memalign(size_t alignment, size_t size);
void *__libc_valloc(size_t size);
void *__libc_pvalloc(size_t size);
void __libc_free(void *block);

/* A program that wraps malloc calls these, and hands the blocks to code that calls free. */
static void libc_aliases_share_the_heap(void) {
    for (size_t index = 0; index < COUNT(SIZES); index++) {
        size_t size = SIZES[index];
        void *blocks[] = {
            __libc_malloc(size),
            __libc_calloc(size, 1),
            __libc_realloc(allocate_filled(1, 'r'), size),
            __libc_reallocarray(allocate_filled(1, 'a'), size, 1),
            __libc_memalign(256, size),
            __libc_valloc(size),
            __libc_pvalloc(size),
        };
        CHECK(all_bytes_are(blocks[1], size, 0));
        CHECK(all_bytes_are(blocks[2], 1, 'r') && all_bytes_are(blocks[3], 1, 'a'));
        CHECK(is_aligned(blocks[4], 256));
        CHECK(is_aligned(blocks[5], page_size()) && is_aligned(blocks[6], page_size()));
        CHECK_AT_LEAST(malloc_usable_size(blocks[6]), page_size());
        for (size_t at = 0; at < COUNT(blocks); at++) {
            CHECK_AT_LEAST(malloc_usable_size(blocks[at]), size);
            free(blocks[at]);
        }
    }
    CHECK_FAILS(__libc_malloc(huge), ENOMEM);
    CHECK_FAILS(__libc_reallocarray(NULL, huge, 2), ENOMEM);
}

/* glibc keeps cfree only for programs that were linked before 2.26. This binds as they do. */
void old_cfree(void *block);
#ifdef __x86_64__
__asm__(".symver old_cfree, cfree@GLIBC_2.2.5");
#else
__asm__(".symver old_cfree, cfree@GLIBC_2.17");
#endif

/* The blocks add up to several times the limit. */
static void check_frees(void (*free_function)(void *)) {
    set_limit(RLIMIT_AS, address_space() + 256 * MiB);
    errno = UNTOUCHED;
    free_function(NULL);
    for (int round = 0; round < 20; round++) {
        for (size_t index = 0; index < COUNT(SIZES); index++) {
            void *block = malloc(SIZES[index]);
            CHECK(block != NULL);
            free_function(block);
        }
    }
    CHECK(errno == UNTOUCHED);
}

static void old_names_of_free_work(void) {
    check_frees(__libc_free);
    check_frees(old_cfree);
}

/* C23 added these two. They are null under a glibc that lacks them. */
__attribute__((weak)) void free_sized(void *block, size_t size);
__attribute__((weak)) void free_aligned_sized(void *block, size_t alignment, size_t size);

static void sized_frees_work(void) {
    if (!is_on_weir() && free_sized == NULL) return;
    set_limit(RLIMIT_AS, address_space() + 256 * MiB);
    errno = UNTOUCHED;
    free_sized(NULL, 0);
    free_aligned_sized(NULL, 64, 0);
    for (int round = 0; round < 20; round++) {
        for (size_t index = 0; index < COUNT(SIZES); index++) {
            size_t size = SIZES[index];
            void *plain = malloc(size);
            void *shrunk = realloc(malloc(size + 100), size);
            void *aligned = aligned_alloc(64, size);
            CHECK(plain != NULL && shrunk != NULL && aligned != NULL);
            free_sized(plain, size);
            free_sized(shrunk, size);
            free_aligned_sized(aligned, 64, size);
        }
    }
    CHECK(errno == UNTOUCHED);
}

static const char *library_of(const char *name) {
    Dl_info info;
    void *symbol = dlsym(RTLD_DEFAULT, name);
    return symbol != NULL && dladdr(symbol, &info) ? info.dli_fname : "no library";
}

static void one_library_defines_every_function(void) {
    const char *names[] = {
        "free", "calloc", "realloc", "reallocarray", "posix_memalign", "aligned_alloc", "memalign",
        "valloc", "pvalloc", "malloc_usable_size", "malloc_trim", "mallinfo", "mallinfo2",
        "malloc_info", "malloc_stats", "mallopt", "__libc_malloc", "__libc_free", "__libc_calloc",
        "__libc_realloc", "__libc_reallocarray", "__libc_memalign", "__libc_valloc",
        "__libc_pvalloc", "__libc_mallinfo", "__libc_mallopt",
    };
    for (size_t index = 0; index < COUNT(names); index++) {
        const char *library = library_of(names[index]);
        printf("%s is in %s\n", names[index], library);
        fflush(stdout);
        CHECK(strcmp(library, library_of("malloc")) == 0);
    }
}

/* The C library as a client */

static void blocks_from_the_c_library_can_be_freed(void) {
    CHECK(strcmp(from_constructor, "early") == 0);
    free(from_constructor);

    char *text;
    CHECK(asprintf(&text, "%200000d\n", 1) == 200001);
    FILE *stream = fmemopen(text, strlen(text), "r");
    char *line = malloc(1);
    size_t capacity = 1;
    CHECK(getline(&line, &capacity, stream) == 200001);
    CHECK_AT_LEAST(malloc_usable_size(line), capacity);
    fclose(stream);
    free(line);
    free(text);

    free(realpath(".", NULL));
    free(getcwd(NULL, 0));

    struct dirent **entries;
    int count = scandir("/proc/self", &entries, NULL, alphasort);
    CHECK(count > 0);
    for (int index = 0; index < count; index++) free(entries[index]);
    free(entries);

    regex_t pattern;
    CHECK(regcomp(&pattern, "^(a|b)+c{2,40}$", REG_EXTENDED) == 0);
    CHECK(regexec(&pattern, "abccc", 0, NULL, 0) == 0);
    regfree(&pattern);
}

static pthread_key_t key;

/* Sets the key again, so that it is called in every round. */
static void reallocate_at_thread_exit(void *block) {
    use_heap();
    pthread_setspecific(key, realloc(block, 1000));
}

static void use_heap_and_key(void) {
    if (pthread_getspecific(key) == NULL) pthread_setspecific(key, malloc(1));
    use_heap();
}

static void use_heap_beside_threads(void) {
    struct background background;
    start_background(&background, use_heap_and_key);
    use_heap();
    stop_background(&background);
}

static void threads_fork_and_dlopen_work_together(void) {
    CHECK(pthread_key_create(&key, reallocate_at_thread_exit) == 0);
    struct background background;
    start_background(&background, use_heap_and_key);
    for (int round = 0; round < 20; round++) {
        run_in_child(use_heap_beside_threads);
        void *library = dlopen("libm.so.6", RTLD_NOW);
        CHECK(library != NULL && dlclose(library) == 0);
    }
    stop_background(&background);
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct test_case cases[] = {
        CASE(every_size_is_aligned_and_usable),
        CASE(tiny_blocks_are_aligned_to_16),
        CASE(usable_bytes_belong_to_one_block),
        CASE(size_zero_gives_unique_blocks),
        CASE(null_is_no_block),
        CASE(calloc_clears_used_memory),
        CASE(realloc_keeps_contents),
        CASE(realloc_keeps_all_usable_bytes),
        CASE(realloc_to_the_same_size_does_not_move),
        CASE(realloc_to_the_usable_size_does_not_move),
        CASE(realloc_of_an_aligned_block_to_the_same_size_keeps_it),
        CASE(realloc_frees_what_it_gives_up),
        CASE(every_alignment_is_met),
        CASE(posix_memalign_rejects_bad_alignments),
        CASE(memalign_rounds_alignments_up),
        CASE(valloc_and_pvalloc_give_pages),
        CASE(impossible_sizes_are_refused),
        CASE(products_that_overflow_are_refused),
        CASE(limits_give_enomem),
        CASE(posix_memalign_sets_errno_when_out_of_memory),
        CASE(a_full_heap_can_shrink_and_recover),
        CASE(success_leaves_errno_alone),
        CASE(free_preserves_errno_when_the_kernel_refuses),
        CASE(libc_aliases_share_the_heap),
        CASE(old_names_of_free_work),
        CASE(sized_frees_work),
        CASE(one_library_defines_every_function),
        CASE(blocks_from_the_c_library_can_be_freed),
        CASE(threads_fork_and_dlopen_work_together),
    };
    void *program_break = sbrk(0);
    run_case(cases, COUNT(cases), argv);
    check_which_heap_served();
    if (is_on_weir()) CHECK(sbrk(0) == program_break);
}
