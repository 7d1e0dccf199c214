/* puff.py in C. That module describes the format, and the tests hold the two equal. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "_huffman.h"

enum { STORED, FIXED, DYNAMIC };

static const uint8_t CODE_LENGTH_ORDER[CODE_LENGTHS] = {16, 17, 18, 0, 8,  7, 9,  6, 10, 5,
                                                        11, 4,  12, 3, 13, 2, 14, 1, 15};
/* For the code-length symbols 16 to 18: the first byte that stands for it, and its extra bits. */
static const uint8_t REPEAT_FIRST[3] = {16, 20, 28}, REPEAT_BITS[3] = {2, 3, 7};

/* ---- Deflate to puff ---- */

static void put_run(Job *job, const uint8_t *run, unsigned count) {
    if (!count) return;
    put_byte(job, count < 128 ? count - 1 : 0x7F);
    if (count >= 128) put_big_endian(job, count - 128);
    put_bytes(job, run, count);
}

static void put_length(Job *job, unsigned length) {
    put_byte(job, length < 130 ? 0x80 | (length - 3) : 0xFF);
    if (length >= 130) put_byte(job, length - 130);
}

static unsigned puff_entry(Job *job) {
    unsigned entry = read_symbol(job, &job->code_lengths, job->code_lengths.longest);
    if (entry >= 16) entry = REPEAT_FIRST[entry - 16] + take(job, REPEAT_BITS[entry - 16]);
    put_byte(job, entry);
    return entry;
}

static void puff_codes(Job *job) {
    uint8_t lengths[CODE_LENGTHS] = {0};
    unsigned literals = take(job, 5), distances = take(job, 5), count = take(job, 4) + 4;
    put_byte(job, literals);
    put_byte(job, distances);
    put_byte(job, count - 4);
    for (unsigned i = 0; i < count; i += 2) {
        unsigned high = lengths[CODE_LENGTH_ORDER[i]] = take(job, 3), low = 0;
        if (i + 1 < count) low = lengths[CODE_LENGTH_ORDER[i + 1]] = take(job, 3);
        put_byte(job, high << 4 | low);
    }
    build(job, &job->code_lengths, lengths, CODE_LENGTHS);
    build_dynamic(job, literals + FIRST_LENGTH, distances + 1, puff_entry);
}

static void puff_symbols(Job *job) {
    const Code *literals = &job->literals;
    unsigned count = 0;
    while (!job->error) {
        int near_end = left(job) < literals->longest;
        unsigned lookahead = near_end ? literals->lengths[END_OF_BLOCK] : literals->longest;
        unsigned symbol = read_symbol(job, literals, lookahead);
        if (symbol < END_OF_BLOCK) job->run[count++] = (uint8_t)symbol;
        if (symbol < END_OF_BLOCK && count < LONGEST_RUN) continue;
        put_run(job, job->run, count);
        count = 0;
        if (symbol < END_OF_BLOCK) continue;
        if (symbol == END_OF_BLOCK) return;
        if (symbol >= MAX_LITERALS) fail(job, "a match has a reserved length");
        put_length(job, symbol >= 285 ? 258 : 3 + read_number(job, symbol - FIRST_LENGTH, 2));
        job->reach = job->position + job->distances.longest;
        symbol = read_symbol(job, &job->distances, job->distances.longest);
        put_big_endian(job, read_number(job, symbol, 1));
    }
}

static void puff_block(Job *job) {
    unsigned final = take(job, 1), kind = take(job, 2);
    uint8_t *header = reserve(job, 2);
    put_byte(job, final << 7 | kind << 5 | (kind == STORED ? take(job, left(job) & 7) : 0));
    if (kind == FIXED) build_fixed(job);
    else if (kind == DYNAMIC) puff_codes(job);
    else if (kind != STORED) fail(job, "a block has the reserved type 3");
    if (job->error) return;
    size_t size = job->out + job->used - (header + 3);
    header[0] = (uint8_t)(size >> 8);
    header[1] = (uint8_t)size;
    if (kind == STORED) {
        unsigned count = take(job, 16);
        if ((count ^ take(job, 16)) != 0xFFFF)
            fail(job, "the two lengths of a stored block disagree");
        put_run(job, take_bytes(job, count), count);
    } else {
        puff_symbols(job);
    }
    put_length(job, END_LENGTH);
}

/* ---- Puff to deflate ---- */

/* Gives the length of a match, or that of a run of literals and, in *run, its bytes. */
static inline unsigned next_item(Job *job, const uint8_t **run) {
    unsigned lead = take(job, 8);
    *run = NULL;
    if (lead >= 0x80) return lead - 0x80 + 3 + (lead == 0xFF ? take(job, 8) : 0);
    unsigned count = lead + 1 + (lead == 0x7F ? take_big_endian(job) : 0);
    *run = take_bytes(job, count);
    return *run ? count : END_LENGTH;
}

static void huff_stored(Job *job) {
    const uint8_t *run, *second = NULL;
    unsigned length = next_item(job, &run), count = run ? length : 0;
    if (run) length = next_item(job, &second);
    if (second || length != END_LENGTH)
        fail(job, "a stored block holds more than one run of literals");
    put(job, count, 16);
    put(job, count ^ 0xFFFF, 16);
    put_bytes(job, run, count);
}

static unsigned huff_entry(Job *job) {
    unsigned entry = take(job, 8), repeat = (entry >= 20) + (entry >= 28);
    write_symbol(job, &job->code_lengths, entry < 16 ? entry : 16 + repeat);
    if (entry >= 16) put(job, entry - REPEAT_FIRST[repeat], REPEAT_BITS[repeat]);
    return entry;
}

static void huff_codes(Job *job) {
    uint8_t lengths[CODE_LENGTHS] = {0};
    unsigned literals = take(job, 8), distances = take(job, 8), count = take(job, 8) + 4, pair = 0;
    put(job, literals, 5);
    put(job, distances, 5);
    put(job, count - 4, 4);
    for (unsigned i = 0; i < count && i < CODE_LENGTHS; i++) {
        pair = i % 2 ? pair << 4 : take(job, 8);
        put(job, lengths[CODE_LENGTH_ORDER[i]] = pair >> 4 & 15, 3);
    }
    build(job, &job->code_lengths, lengths, CODE_LENGTHS);
    build_dynamic(job, literals + FIRST_LENGTH, distances + 1, huff_entry);
}

static void huff_symbols(Job *job) {
    while (!job->error) {
        const uint8_t *run;
        unsigned length = next_item(job, &run);
        if (run) {
            for (unsigned i = 0; i < length; i++) write_symbol(job, &job->literals, run[i]);
            continue;
        }
        if (length == END_LENGTH) {
            write_symbol(job, &job->literals, END_OF_BLOCK);
            return;
        }
        if (length > 258) fail(job, "a value is too wide for its field");
        else if (length == 258) write_symbol(job, &job->literals, 285);
        else write_number(job, &job->literals, FIRST_LENGTH, length - 3, 2);
        write_number(job, &job->distances, 0, take_big_endian(job), 1);
    }
}

static void huff_block(Job *job) {
    uint64_t header_end = 8 * (take_big_endian(job) + 1);
    header_end += job->position;
    unsigned padding = take(job, 5), kind = take(job, 2), final = take(job, 1);
    put(job, final | kind << 1, 3);
    if (kind == STORED) pad(job, padding);
    else if (kind == FIXED) build_fixed(job);
    else if (kind == DYNAMIC) huff_codes(job);
    else fail(job, "a block has the reserved type 3");
    if (job->position != header_end) fail(job, "a block's header is not of its declared size");
    if (kind == STORED) huff_stored(job);
    else huff_symbols(job);
}

/* ---- The module ---- */

typedef enum { HUFF, PUFF, MEASURE } Task;

static void work(Job *job, Task task, unsigned foreign_bits) {
    if (job->puffing) skip(job, foreign_bits);
    else put(job, 0, foreign_bits);
    job->reach = job->position;
    if (task == MEASURE) puff_block(job);
    else while (left(job) >= 8 && !job->error) (job->puffing ? puff_block : huff_block)(job);
    pad(job, 0);
}

static PyObject *convert(PyObject *args, Task task) {
    Py_buffer input;
    int foreign_bits;
    Py_ssize_t limit;
    if (!PyArg_ParseTuple(args, "y*in", &input, &foreign_bits, &limit)) return NULL;
    PyObject *result = NULL;
    Job *job = malloc(sizeof *job);
    uint8_t *out = malloc(limit > 0 ? limit : 1);
    if (foreign_bits < 0 || foreign_bits > 7 || limit < 0) {
        PyErr_SetString(PyExc_ValueError, "skip must be 0 to 7, and limit must not be negative");
    } else if (!job || !out) {
        PyErr_NoMemory();
    } else {
        memset(job, 0, offsetof(Job, literals));
        job->in = input.buf;
        job->end = 8 * (uint64_t)input.len;
        job->out = out;
        job->limit = limit;
        job->puffing = task != HUFF;
        Py_BEGIN_ALLOW_THREADS
        work(job, task, foreign_bits);
        Py_END_ALLOW_THREADS
        if (job->error) PyErr_SetString(PyExc_ValueError, job->error);
        else if (task == MEASURE)
            result = Py_BuildValue("KK", (unsigned long long)(job->position - foreign_bits),
                                   (unsigned long long)(job->reach - foreign_bits));
        else result = PyBytes_FromStringAndSize((char *)out, job->used);
    }
    free(out);
    free(job);
    PyBuffer_Release(&input);
    return result;
}

static PyObject *puff(PyObject *Py_UNUSED(module), PyObject *args) { return convert(args, PUFF); }
static PyObject *huff(PyObject *Py_UNUSED(module), PyObject *args) { return convert(args, HUFF); }
static PyObject *measure_block(PyObject *Py_UNUSED(module), PyObject *args) {
    return convert(args, MEASURE);
}

static PyMethodDef methods[] = {
    {"puff", puff, METH_VARARGS, "puff(deflate, skip, limit) -> bytes"},
    {"huff", huff, METH_VARARGS, "huff(puffed, skip, limit) -> bytes"},
    {"measure_block", measure_block, METH_VARARGS, "measure_block(deflate, skip, limit) -> bits"},
    {0},
};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_puff", .m_methods = methods};

PyMODINIT_FUNC PyInit__puff(void) { return PyModuleDef_Init(&module); }
