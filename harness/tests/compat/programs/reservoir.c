/* The functions of weir.h, under a commit limit of 16 MiB. */
#include <weir.h>

#include "check.h"

static void *from_handler;
static void *from_permit;

static void on_low_memory(size_t size) {
    CHECK(size == 1000);
    weir_set_low_memory_handler(NULL);
    from_handler = malloc(256 << 10);
}

static void allocate_with_permit(void *size) {
    from_permit = malloc(*(size_t *)size);
}

int main(void) {
    CHECK(weir_set_reservoir_limit(1 << 20) == 0);
    weir_set_low_memory_handler(on_low_memory);
    while (malloc(1000) != NULL) continue;
    size_t size = 300 << 10;
    weir_with_permit(allocate_with_permit, &size);

    struct weir_stats stats;
    weir_get_stats(&stats, sizeof stats);
    CHECK(from_handler != NULL && from_permit != NULL);
    CHECK(malloc(size) == NULL);
    CHECK(stats.reservoir_withdrawals == 2);
    CHECK(stats.committed <= 16 << 20);
    CHECK(stats.pool_total_size > 14 << 20);
    CHECK(stats.buffer_fills > 0);
    CHECK(stats.reservoir_size < stats.reservoir_limit);
    CHECK(stats.ranges_failed_over < stats.bytes_filled);
}
