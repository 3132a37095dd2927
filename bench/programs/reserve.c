/* The C side of benches/reserve.rs, which loads it as a shared library. */
#include <stdlib.h>
#include <weir.h>

struct object {
    uint64_t words[4];
};

static weir_point *point;

__attribute__((constructor)) static void create_point(void) {
    point = weir_point_create(weir_pool_create("pool.class:mbr"));
    if (point == NULL) abort();
}

/* Allocates and initializes objects, and frees them all by popping a frame. */
void fill_one_frame(uint64_t blocks) {
    weir_point *own = point;
    weir_frame frame = weir_frame_push(own);
    for (uint64_t number = 0; number < blocks; number++) {
        struct object *object;
        do {
            object = weir_reserve(own, sizeof *object);
            if (object == NULL) abort();
            *object = (struct object){{number, number, number, number}};
        } while (!weir_commit(own, object, sizeof *object));
        /* As Rust's black_box does, this puts the pointer in memory and shows it to unknown code. */
        struct object *escaping = object;
        __asm__ __volatile__("" : : "r"(&escaping) : "memory");
    }
    weir_frame_pop(own, frame);
}
