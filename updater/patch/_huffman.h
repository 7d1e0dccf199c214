/* The bits and Huffman codes under _puff.c.
 *
 * Input and output are reached only through peek, take_bytes and reserve, which check their
 * bounds. The first failure sticks in Job.error; after it the helpers give harmless values, and
 * every loop that input could prolong stops. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { END_OF_BLOCK = 256, FIRST_LENGTH = 257, END_LENGTH = 259, LONGEST_RUN = 0xFFFF + 128 };
enum { MAX_LITERALS = 286, MAX_DISTANCES = 30, FIXED_LITERALS = 288, MAX_BITS = 15 };
enum { CODE_LENGTHS = 19 };

typedef struct {
    unsigned longest;
    uint8_t lengths[FIXED_LITERALS];
    uint16_t words[FIXED_LITERALS];
    uint16_t table[1 << MAX_BITS]; /* symbol << 4 | length, or 0; filled only when puffing */
} Code;

typedef struct {
    const uint8_t *in;
    uint64_t position, end; /* in bits */
    uint64_t reach;         /* the end of the look at the last distance */
    uint8_t *out;
    size_t used, limit;
    uint32_t pending; /* bits that do not yet fill a byte of out */
    unsigned pending_count;
    int puffing;
    const char *error;
    Code literals, distances, code_lengths;
    uint8_t run[LONGEST_RUN];
} Job;

static unsigned fail(Job *job, const char *why) {
    if (!job->error) job->error = why;
    return 0;
}

/* ---- Input and output ---- */

static inline uint64_t left(const Job *job) { return job->end - job->position; }

/* The next bits, 16 at most. Zeros follow the end. */
static inline unsigned peek(const Job *job, unsigned count) {
    const uint8_t *at = job->in + (job->position >> 3);
    uint64_t bytes = (left(job) + 7) >> 3;
    uint32_t window = bytes > 2    ? at[0] | at[1] << 8 | at[2] << 16
                      : bytes == 2 ? at[0] | at[1] << 8
                      : bytes == 1 ? at[0]
                                   : 0;
    return (window >> (job->position & 7)) & ((1u << count) - 1);
}

static inline int skip(Job *job, uint64_t count) {
    if (count > left(job)) return fail(job, "it ends inside a block");
    job->position += count;
    return 1;
}

static inline unsigned take(Job *job, unsigned count) {
    unsigned value = peek(job, count);
    return skip(job, count) ? value : 0;
}

static inline unsigned take_big_endian(Job *job) {
    unsigned value = take(job, 16);
    return (value & 0xFF) << 8 | value >> 8;
}

static inline const uint8_t *take_bytes(Job *job, unsigned count) {
    const uint8_t *at = job->in + (job->position >> 3);
    return skip(job, 8 * (uint64_t)count) ? at : NULL;
}

static inline uint8_t *reserve(Job *job, size_t count) {
    if (count > job->limit - job->used) {
        fail(job, "it is longer than declared");
        return NULL;
    }
    job->used += count;
    return job->out + job->used - count;
}

static inline void put_byte(Job *job, unsigned value) {
    uint8_t *at = reserve(job, 1);
    if (at) *at = (uint8_t)value;
}

static inline void put_big_endian(Job *job, unsigned value) {
    put_byte(job, value >> 8);
    put_byte(job, value);
}

static inline void put_bytes(Job *job, const uint8_t *bytes, unsigned count) {
    uint8_t *at = reserve(job, count);
    if (at && bytes) memcpy(at, bytes, count);
}

/* Writes 16 bits at most. */
static inline void put(Job *job, unsigned value, unsigned count) {
    if (value >> count) value = fail(job, "a value is too wide for its field");
    job->pending |= value << job->pending_count;
    for (job->pending_count += count; job->pending_count >= 8; job->pending_count -= 8) {
        put_byte(job, job->pending);
        job->pending >>= 8;
    }
}

static void pad(Job *job, unsigned value) { put(job, value, -job->pending_count & 7); }

/* ---- Huffman codes ---- */

static void build(Job *job, Code *code, const uint8_t *lengths, unsigned symbols) {
    unsigned count[MAX_BITS + 1] = {0}, next[MAX_BITS + 2] = {0};
    memset(code->lengths, 0, sizeof code->lengths);
    memcpy(code->lengths, lengths, symbols);
    for (unsigned symbol = 0; symbol < symbols; symbol++) count[lengths[symbol]]++;
    code->longest = 0;
    for (unsigned length = 1; length <= MAX_BITS; length++) {
        if (count[length]) code->longest = length;
        if (next[length] + count[length] > 1u << length)
            fail(job, "a Huffman code is oversubscribed");
        next[length + 1] = (next[length] + count[length]) << 1;
    }
    unsigned slots = job->puffing ? 1u << code->longest : 0;
    memset(code->table, 0, slots * sizeof *code->table);
    for (unsigned symbol = 0; symbol < symbols; symbol++) {
        unsigned length = lengths[symbol], forward = next[length]++, word = 0;
        for (unsigned bit = 0; bit < length; bit++) word = word << 1 | (forward >> bit & 1);
        code->words[symbol] = (uint16_t)word;
        for (unsigned slot = word; length && slot < slots; slot += 1u << length)
            code->table[slot] = (uint16_t)(symbol << 4 | length);
    }
}

static void build_fixed(Job *job) {
    uint8_t lengths[FIXED_LITERALS];
    memset(lengths, 8, sizeof lengths);
    memset(lengths + 144, 9, 112);
    memset(lengths + 256, 7, 24);
    build(job, &job->literals, lengths, FIXED_LITERALS);
    memset(lengths, 5, MAX_DISTANCES);
    build(job, &job->distances, lengths, MAX_DISTANCES);
}

/* Both codes of a dynamic block, from its code lengths and repeats in puff form. */
static void build_dynamic(Job *job, unsigned literals, unsigned distances,
                          unsigned (*next_entry)(Job *)) {
    uint8_t lengths[MAX_LITERALS + MAX_DISTANCES];
    if (literals > MAX_LITERALS || distances > MAX_DISTANCES)
        fail(job, "a block declares too many symbols");
    for (unsigned have = 0; have < literals + distances && !job->error;) {
        unsigned entry = next_entry(job), copies_last = entry >= 16 && entry < 20;
        unsigned times = entry < 16 ? 1 : copies_last ? entry - 13 : entry - 17;
        if (copies_last && !have) fail(job, "a block repeats a code length before giving one");
        else if (times > literals + distances - have)
            fail(job, "a block has more code lengths than symbols");
        else memset(lengths + have, entry < 16 ? entry : copies_last ? lengths[have - 1] : 0, times);
        have += times;
    }
    if (job->error) return;
    build(job, &job->literals, lengths, literals);
    build(job, &job->distances, lengths + literals, distances);
}

static inline unsigned read_symbol(Job *job, const Code *code, unsigned lookahead) {
    unsigned entry = code->table[peek(job, lookahead)];
    if (!entry) return fail(job, "some bits match no Huffman code");
    skip(job, entry & 15);
    return entry >> 4;
}

static inline void write_symbol(Job *job, const Code *code, unsigned symbol) {
    if (!code->lengths[symbol]) fail(job, "a symbol has no Huffman code");
    put(job, code->words[symbol], code->lengths[symbol]);
}

/* Lengths and distances, counted from 0, are small floating-point numbers: a symbol holds the
 * exponent and the top bits of the mantissa (2 for a length, 1 for a distance). */
static inline unsigned read_number(Job *job, unsigned symbol, unsigned mantissa) {
    unsigned extra = symbol >> mantissa ? (symbol >> mantissa) - 1 : 0;
    return (symbol - (extra << mantissa)) << extra | take(job, extra);
}

static inline void write_number(Job *job, const Code *code, unsigned first_symbol, unsigned value,
                                unsigned mantissa) {
    unsigned extra = 31 - __builtin_clz(value >> mantissa | 1);
    write_symbol(job, code, first_symbol + (extra << mantissa) + (value >> extra));
    put(job, value & ((1u << extra) - 1), extra);
}
