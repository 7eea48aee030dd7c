/* Gives libFuzzer the coverage of a kernel that GCC compiled with -fsanitize-coverage=trace-pc.
 *
 * libFuzzer reads Clang's arrays of counters, which GCC cannot emit. So each kernel includes this
 * file, and counts its basic blocks by their addresses in an array of its own.
 */

#define COVERAGE_SLOTS 8192
#define COVERAGE_HOOK __attribute__((no_sanitize_coverage, no_sanitize("address", "undefined")))

void __sanitizer_cov_8bit_counters_init(unsigned char *, unsigned char *);
void __sanitizer_cov_pcs_init(const unsigned long *, const unsigned long *);

static unsigned char coverage_counters[COVERAGE_SLOTS];
static unsigned long coverage_places[2 * COVERAGE_SLOTS]; /* libFuzzer wants a pair for each */

COVERAGE_HOOK __attribute__((noinline, used))
static void coverage_trace(void) __asm__("__sanitizer_cov_trace_pc");

static void coverage_trace(void) {
    unsigned place = (char *)__builtin_return_address(0) - (char *)coverage_counters;
    coverage_counters[(place * 2654435761u >> 16) % COVERAGE_SLOTS]++;
}

COVERAGE_HOOK __attribute__((constructor)) static void coverage_register(void) {
    __sanitizer_cov_8bit_counters_init(coverage_counters, coverage_counters + COVERAGE_SLOTS);
    __sanitizer_cov_pcs_init(coverage_places, coverage_places + 2 * COVERAGE_SLOTS);
}
