/* Uses a pool, and prints whether weir's heap also serves malloc, in the C library's own calls too. */
#include "common.h"

#include <weir.h>

static size_t used_in_weir(void) {
    struct weir_stats stats;
    weir_get_stats(&stats, sizeof stats);
    return stats.pool_total_size - stats.pool_free_size;
}

int main(void) {
    weir_pool *pool = weir_pool_create("pool.class:mvff");
    CHECK(weir_pool_alloc(pool, 100) != NULL);
    weir_pool_destroy(pool);

    static char text[MiB];
    memset(text, 'x', sizeof text - 1);
    size_t before = used_in_weir();
    char *copy = strdup(text);
    puts(used_in_weir() >= before + MiB ? "weir" : "other");
    free(copy);
}
