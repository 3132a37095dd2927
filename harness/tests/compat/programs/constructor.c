/* A shared library that lets its program act from a library's constructor. Such a constructor runs
 * before those of the program, and before those of a preloaded library. */

void in_library_constructor(char **argv);

/* glibc passes the arguments of main to constructors. */
__attribute__((constructor)) static void call_program(int argc, char **argv) {
    (void)argc;
    in_library_constructor(argv);
}
