/* A server's two kinds of memory, each in a pool that suits it, under one limit.

   What a request needs comes from a bump pool, and is freed in one step when the request ends.
   Sessions outlive requests and are all of one size, so they have a pool of that size.

       cc requests.c $(pkg-config --cflags --libs weir-pools) */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <weir.h>

struct word {
    struct word *previous;
    char text[];
};

struct session {
    size_t requests;
    size_t words;
};

static void *or_exit(void *result) {
    if (result == NULL) {
        fprintf(stderr, "requests: %s\n", weir_last_error());
        exit(EXIT_FAILURE);
    }
    return result;
}

/* Reserve, initialize, commit. The loop is what makes this right for a collected pool too. */
static struct word *new_word(weir_point *point, const char *text, size_t length,
                             struct word *previous) {
    size_t size = sizeof(struct word) + length + 1;
    struct word *word;
    do {
        word = or_exit(weir_reserve(point, size));
        word->previous = previous;
        memcpy(word->text, text, length);
        word->text[length] = '\0';
    } while (!weir_commit(point, word, size));
    return word;
}

/* Answers with the request's words, last first. */
static void serve(weir_point *scratch, struct session *session, const char *request) {
    weir_frame frame = weir_frame_push(scratch);
    struct word *last = NULL;
    while (*request != '\0') {
        size_t length = strcspn(request, " ");
        last = new_word(scratch, request, length, last);
        request += length;
        request += strspn(request, " ");
    }
    for (struct word *word = last; word != NULL; word = word->previous) {
        printf("%s%c", word->text, word->previous != NULL ? ' ' : '\n');
        session->words++;
    }
    session->requests++;
    weir_frame_pop(scratch, frame);
}

int main(void) {
    weir_arena *arena = or_exit(weir_arena_create("commit_limit:8MiB"));
    weir_pool *sessions = or_exit(weir_pool_create_in(arena, "pool.class:mfs,pool.unit_size:16"));
    weir_pool *requests = or_exit(weir_pool_create_in(arena, "pool.class:mbr"));
    weir_point *scratch = or_exit(weir_point_create(requests));

    struct session *session = or_exit(weir_pool_alloc(sessions, sizeof *session));
    *session = (struct session){0, 0};
    serve(scratch, session, "first in last out");
    serve(scratch, session, "over the weir");
    printf("%zu requests, %zu words\n", session->requests, session->words);
    weir_pool_free(sessions, session, sizeof *session);

    if (weir_reserve(scratch, 16 << 20) == NULL) printf("16 MiB: %s\n", weir_last_error());

    weir_point_destroy(scratch);
    weir_pool_destroy(requests);
    weir_pool_destroy(sessions);
    weir_arena_destroy(arena);
    return 0;
}
