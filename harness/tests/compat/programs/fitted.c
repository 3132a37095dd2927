/* What each parameter that fits weir to a program changes. */
#include "common.h"

/* With size_classes:208+1040+1056+40000. */

static void check_class(void *block, size_t class_size) {
    CHECK(is_aligned(block, 16));
    CHECK_AT_MOST(malloc_usable_size(block), class_size);
    CHECK_AT_LEAST(malloc_usable_size(block), class_size);
    memset(block, 'd', class_size);
    free(block);
}

static void *check_fitted_sizes(void *unused) {
    static const struct {
        size_t request, class_size;
    } sizes[] = {{192, 192},   {193, 208},   {208, 208},   {209, 224},     {1024, 1024},   {1025, 1040},
                 {1041, 1056}, {1057, 1152}, {32768, 32768}, {32769, 40000}, {40001, 40960}};
    /* A thread's first calls bypass its cache, and the later ones use it. */
    for (int round = 0; round < 20; round++) {
        for (size_t index = 0; index < COUNT(sizes); index++) {
            size_t request = sizes[index].request;
            check_class(malloc(request), sizes[index].class_size);
            void *zeros = calloc(1, request);
            CHECK(all_bytes_are(zeros, request, 0));
            check_class(zeros, sizes[index].class_size);
        }
    }
    return unused;
}

static void requests_get_the_fitted_classes(void) {
    free(malloc(1));
    check_fitted_sizes(NULL);
    join_thread(start_thread(check_fitted_sizes, NULL));

    for (int count = 0; count < 20; count++) CHECK(is_aligned(aligned_alloc(32, 1040), 32));

    /* A block stays while its class is the right one, as at a resize to the size that it has. */
    char *block = allocate_filled(1030, 'r');
    for (size_t size = 1025; size <= 1040; size++) CHECK(realloc(block, size) == block);
    memset(block, 'r', 1040);
    block = realloc(block, 1041);
    CHECK(all_bytes_are(block, 1040, 'r'));
    CHECK_AT_LEAST(malloc_usable_size(block), 1041);
}

static void *blocks[10000];

static void *check_and_free_blocks(void *unused) {
    for (size_t index = 0; index < COUNT(blocks); index++) {
        CHECK(all_bytes_are(blocks[index], 1040, index));
        free(blocks[index]);
    }
    return unused;
}

static void fitted_blocks_are_packed_counted_and_freed(void) {
    free(malloc(1));
    size_t before = bytes_in_use();
    for (size_t index = 0; index < COUNT(blocks); index++) blocks[index] = allocate_filled(1040, index);
    CHECK_AT_LEAST(bytes_in_use() - before, COUNT(blocks) * 1040);
    CHECK_AT_MOST(bytes_in_use() - before, COUNT(blocks) * 1060);

    join_thread(start_thread(check_and_free_blocks, NULL));
    malloc_trim(0);
    CHECK_AT_MOST(bytes_in_use(), before + 100 * KiB);
}

/* With size_classes:1152, which is also a standard size. Prometheus refuses a series that comes twice. */
static void classes_of_one_size_share_a_row(void) {
    size_t (*format_statistics)(char *, size_t, int) = dlsym(RTLD_DEFAULT, "weir_format_statistics");
    for (int count = 0; count < 100; count++) {
        CHECK(malloc(1152) != NULL);
        CHECK(aligned_alloc(64, 1152) != NULL);
    }
    static char text[64 * KiB];
    CHECK_AT_MOST(format_statistics(text, sizeof text, 2), sizeof text - 1);
    const char *series = "weir_class_bytes{block_size=\"1152\",part=\"live\"}";
    const char *value = strstr(text, series) + strlen(series);
    CHECK(strstr(value, series) == NULL);
    CHECK(strtoul(value, NULL, 10) == 200 * 1152);
}

/* With max_cached_block:4k. */
static void larger_blocks_are_not_cached(void) {
    size_t (*format_statistics)(char *, size_t, int) = dlsym(RTLD_DEFAULT, "weir_format_statistics");
    for (int round = 0; round < 100; round++) {
        free(allocate_filled(4 * KiB, 's'));
        free(allocate_filled(60 * KiB, 'l'));
    }
    static char text[32 * KiB];
    format_statistics(text, sizeof text, 0);
    size_t cached = strtoul(strstr(text, "thread_caches") + strlen("thread_caches"), NULL, 10);
    CHECK_AT_LEAST(cached, 4 * KiB);
    CHECK_AT_MOST(cached, 60 * KiB);
}

/* With spare_ratio:0,huge_pages:never. The holes are too small for the blocks that follow. */
static void growth_purges_what_does_not_fit(void) {
    void *holes[16];
    for (size_t index = 0; index < COUNT(holes); index++) {
        holes[index] = allocate_filled(MiB, 'h');
        allocate_filled(MiB, 'k');
    }
    size_t peak = resident();
    for (size_t index = 0; index < COUNT(holes); index++) free(holes[index]);
    for (size_t index = 0; index < COUNT(holes) / 2; index++) allocate_filled(2 * MiB, 'g');
    CHECK_AT_MOST(resident(), peak + 3 * MiB);
}

/* With huge_pages_limit:12M. */

static bool is_advised_huge(const void *block) {
    FILE *smaps = fopen("/proc/self/smaps", "r");
    CHECK(smaps != NULL);
    char line[512];
    bool has_block = false;
    bool is_huge = false;
    while (fgets(line, sizeof line, smaps)) {
        uintptr_t base, limit;
        if (sscanf(line, "%lx-%lx ", &base, &limit) == 2) {
            has_block = base <= (uintptr_t)block && (uintptr_t)block < limit;
        } else if (has_block && strstr(line, "VmFlags:") == line) {
            is_huge = strstr(line, " hg") != NULL;
        }
    }
    fclose(smaps);
    return is_huge;
}

static void small_blocks_end_in_small_pages(void) {
    const size_t per_mib = MiB / (4 * KiB);
    for (size_t index = 0; index < 20 * per_mib; index++) blocks[index] = allocate_filled(4 * KiB, 'p');
    for (size_t mib = 6; mib < 10; mib++) CHECK(is_advised_huge(blocks[mib * per_mib]));
    for (size_t mib = 12; mib < 20; mib++) CHECK(!is_advised_huge(blocks[mib * per_mib]));
}

static void a_large_block_ends_in_small_pages(void) {
    char *block = allocate_filled(15 * MiB, 'l');
    CHECK(is_advised_huge(block + 9 * MiB));
    CHECK(!is_advised_huge(block + 12 * MiB));
}

static void a_growing_block_ends_in_small_pages(void) {
    char *block = allocate_filled(8 * MiB, 'g');
    CHECK(is_advised_huge(block));
    block = realloc(block, 100 * MiB);
    CHECK(all_bytes_are(block, 8 * MiB, 'g'));
    CHECK(!is_advised_huge(block + 50 * MiB));
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct test_case cases[] = {
        CASE(requests_get_the_fitted_classes),
        CASE(fitted_blocks_are_packed_counted_and_freed),
        CASE(classes_of_one_size_share_a_row),
        CASE(larger_blocks_are_not_cached),
        CASE(growth_purges_what_does_not_fit),
        CASE(small_blocks_end_in_small_pages),
        CASE(a_large_block_ends_in_small_pages),
        CASE(a_growing_block_ends_in_small_pages),
    };
    run_case(cases, COUNT(cases), argv);
}
