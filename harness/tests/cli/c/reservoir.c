/* The header's functions, under a commit limit. */
#include <weir.h>

#include "check.h"

static void *in_handler, *with_permit;

static void handler(size_t size) {
    CHECK(size == 1000);
    weir_set_low_memory_handler(NULL);
    in_handler = malloc(256 << 10);
}

static void last_words(void *size) {
    with_permit = malloc(*(size_t *)size);
}

int main(void) {
    CHECK(!weir_set_reservoir_limit(1 << 20));
    weir_set_low_memory_handler(handler);
    while (malloc(1000)) {}
    weir_with_permit(last_words, &(size_t){300 << 10});
    struct weir_stats stats;
    weir_get_stats(&stats, sizeof stats);
    CHECK(in_handler && with_permit && !malloc(300 << 10) && stats.reservoir_withdrawals == 2);
    CHECK(stats.committed <= 16 << 20 && stats.pool_total_size > 14 << 20 && stats.buffer_fills > 0);
    CHECK(stats.reservoir_size < stats.reservoir_limit && stats.ranges_failed_over < stats.bytes_filled);
}
