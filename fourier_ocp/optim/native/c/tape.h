/* Runs a tape. Each instruction works on a chunk of points, so that choosing it costs little. */
#ifndef TAPE_H
#define TAPE_H
#include "arena.h"

enum { CHUNK = LANES < 4 ? 32 : 64 / LANES, INSTRUCTION = 5 };

/* Rows of points, `stride` apart. */
typedef struct {
    Lanes *start;
    size_t stride;
} Rows;

static inline Lanes *row_of(Rows rows, int row) { return rows.start + row * rows.stride; }
static inline Rows from_point(Rows rows, size_t point) { return (Rows){rows.start + point, rows.stride}; }
static inline Rows take_rows(Arena *arena, int rows, size_t points) {
    return (Rows){take_lanes(arena, rows * points), points};
}

static inline Lanes *take_registers(Arena *arena, int registers) {
    return take_lanes(arena, (size_t)registers * CHUNK);
}

static double to_single(double value) { return (float)value; }

static double (*const OF_ONE[])(double) = {
    [OP_SINGLE] = to_single, [OP_EXP] = exp,     [OP_EXPM1] = expm1, [OP_LOG] = log,   [OP_LOG1P] = log1p,
    [OP_SIN] = sin,          [OP_COS] = cos,     [OP_TAN] = tan,     [OP_ASIN] = asin, [OP_ACOS] = acos,
    [OP_ATAN] = atan,        [OP_SINH] = sinh,   [OP_COSH] = cosh,   [OP_TANH] = tanh, [OP_ASINH] = asinh,
    [OP_ACOSH] = acosh,      [OP_ATANH] = atanh, [OP_ERF] = erf,     [OP_ERFC] = erfc, [OP_FLOOR] = floor,
    [OP_ROUND] = nearbyint,
};
static double (*const OF_TWO[])(double, double) = {[OP_POW] = pow, [OP_ATAN2] = atan2, [OP_FMOD] = fmod};

/* How many of the sorted entries are at most the value. For NaN, all. */
static inline double searched(const double *table, int length, double value) {
    int low = 0, high = length;
    while (low < high) {
        const int middle = low + (high - low) / 2;
        if (value < table[middle]) high = middle;
        else low = middle + 1;
    }
    return low;
}

static inline double fetched(const double *table, int length, double place) {
    return place >= 0 && place < length ? table[(int)place] : NAN;
}

/* sin(x + quarters pi / 2), to about the last digit while |x| is below LARGEST_ANGLE. The three parts of pi / 2 are so
 * short that their products with the count of quarter turns are exact, and what is left takes Taylor's series. */
#define LARGEST_ANGLE 1e6
static inline Lanes sine(Lanes x, double quarters) {
    const Lanes turns = nearest(x * 0.6366197723675814), halves = nearest((turns + (quarters - 0.5)) * 0.5);
    const Lanes r = x - turns * 1.5707963267341256 - turns * 6.07710049817245e-11 - turns * 8.333742918520879e-20;
    const Lanes square = r * r;
    Lanes odd = splat(1), even = odd;
    for (int k = 16; k > 0; k -= 2) {
        odd = msub(square * (1.0 / (k * (k + 1))), odd, splat(1));
        even = msub(square * (1.0 / (k * (k - 1))), even, splat(1));
    }
    const Lanes value = pick(turns + quarters == 2 * halves, r * odd, even);
    return pick(halves == 2 * nearest(halves * 0.5), value, -value);
}

/* `to` may be `a`. */
static void run_sines(Lanes *to, const Lanes *a, int count, int operation) {
    for (int k = 0; k < count; ++k) {
        const Mask near = magnitude(a[k]) < LARGEST_ANGLE;
        const Lanes value = sine(a[k], operation == OP_COS);
        to[k] = any(unless(near)) ? pick(near, value, each_lane(OF_ONE[operation], a[k])) : value;
    }
}

/* The operations that go lane by lane. */
static void run_slowly(const Tape *tape, const int *code, Lanes *to, const Lanes *a, const Lanes *registers,
                       int count) {
    const int operation = code[0], all = count * LANES;
    const double *x = (const double *)a, *table = tape->numbers;
    double *y = (double *)to;
    if (operation == OP_SEARCH)
        for (int k = 0; k < all; ++k) y[k] = searched(table + code[3], code[4], x[k]);
    else if (operation == OP_FETCH)
        for (int k = 0; k < all; ++k) y[k] = fetched(table + code[3], code[4], x[k]);
    else if (operation >= OP_POW && operation <= OP_FMOD)
        for (int k = 0; k < all; ++k)
            y[k] = OF_TWO[operation](x[k], ((const double *)(registers + (size_t)code[3] * CHUNK))[k]);
    else
        for (int k = 0; k < all; ++k) y[k] = OF_ONE[operation](x[k]);
}

static void run_chunk(const Tape *tape, Lanes *registers, Rows in, Rows out, int count) {
    const int *end = tape->code + (size_t)tape->length * INSTRUCTION;
    for (const int *code = tape->code; code < end; code += INSTRUCTION) {
        Lanes *to = registers + (size_t)code[1] * CHUNK;
        const Lanes *a = registers + (size_t)code[2] * CHUNK;
        const Lanes *b, *c;
        double number;
        switch (code[0]) {
        case OP_LOAD:
            b = row_of(in, code[3]);
            for (int k = 0; k < count; ++k) to[k] = b[k];
            break;
        case OP_STORE:
            to = row_of(out, code[3]);
            for (int k = 0; k < count; ++k) to[k] = a[k];
            break;
        case OP_CONSTANT:
            fill(to, count, tape->numbers[code[3]]);
            break;
        case OP_SHIFT:
            number = tape->numbers[code[3]];
            for (int k = 0; k < count; ++k) to[k] = a[k] + number;
            break;
        case OP_SCALE:
            number = tape->numbers[code[3]];
            for (int k = 0; k < count; ++k) to[k] = a[k] * number;
            break;
        case OP_NEG:
            for (int k = 0; k < count; ++k) to[k] = -a[k];
            break;
        case OP_SQRT:
            for (int k = 0; k < count; ++k) to[k] = root(a[k]);
            break;
        case OP_FINITE:
            for (int k = 0; k < count; ++k) to[k] = finite_or_zero(a[k]);
            break;
        case OP_ADD:
            b = registers + (size_t)code[3] * CHUNK;
            for (int k = 0; k < count; ++k) to[k] = a[k] + b[k];
            break;
        case OP_SUB:
            b = registers + (size_t)code[3] * CHUNK;
            for (int k = 0; k < count; ++k) to[k] = a[k] - b[k];
            break;
        case OP_MUL:
            b = registers + (size_t)code[3] * CHUNK;
            for (int k = 0; k < count; ++k) to[k] = a[k] * b[k];
            break;
        case OP_DIV:
            b = registers + (size_t)code[3] * CHUNK;
            for (int k = 0; k < count; ++k) to[k] = a[k] / b[k];
            break;
        case OP_LESS:
            b = registers + (size_t)code[3] * CHUNK;
            for (int k = 0; k < count; ++k) to[k] = ones_where(a[k] < b[k]);
            break;
        case OP_EQUAL:
            b = registers + (size_t)code[3] * CHUNK;
            for (int k = 0; k < count; ++k) to[k] = ones_where(a[k] == b[k]);
            break;
        case OP_PICK:
            b = registers + (size_t)code[3] * CHUNK, c = registers + (size_t)code[4] * CHUNK;
            for (int k = 0; k < count; ++k) to[k] = pick(a[k] != 0, b[k], c[k]);
            break;
        case OP_SIN:
        case OP_COS:
            run_sines(to, a, count, code[0]);
            break;
        default:
            run_slowly(tape, code, to, a, registers, count);
        }
    }
}

static void run_tape(const Tape *tape, Lanes *registers, Rows in, Rows out, int points, Watch *watch) {
    for (int first = 0; first < points; first += CHUNK) {
        const int count = smaller_int(CHUNK, points - first);
        run_chunk(tape, registers, from_point(in, first), from_point(out, first), count);
        if (must_stop(watch, 4.0 * tape->length * count)) return;
    }
}

/* Turns `count` points of `width` numbers into rows. The last point fills the lanes that are left. */
static void load_points(Rows rows, const double *points, int count, int width) {
    for (int k = 0; k < (count + LANES - 1) / LANES * LANES; ++k)
        for (int row = 0; row < width; ++row)
            set_lane(row_of(rows, row) + k / LANES, k % LANES, points[member_in(k, 0, count) * width + row]);
}

static size_t evaluate(const TapeJob *job, Arena arena, Watch *watch) {
    const Rows in = take_rows(&arena, job->inputs + job->varied, CHUNK), out = take_rows(&arena, job->outputs, CHUNK);
    Lanes *registers = take_registers(&arena, job->tape->registers);
    for (size_t first = 0; arena.start && first < (size_t)job->count && !watch->stopped; first += CHUNK * LANES) {
        const int count = smaller_int(job->count - (int)first, CHUNK * LANES);
        load_points(in, job->points + first * job->inputs, count, job->inputs);
        for (int copy = 0; copy < job->copies && !watch->stopped; ++copy) {
            const size_t start = (size_t)copy * job->count + first;
            const Rows varied = {row_of(in, job->inputs), in.stride};
            load_points(varied, job->variations + start * job->varied, count, job->varied);
            run_tape(job->tape, registers, in, out, (count + LANES - 1) / LANES, watch);
            for (int k = 0; k < count; ++k)
                for (int row = 0; row < job->outputs; ++row)
                    job->values[(start + k) * job->outputs + row] = ((const double *)row_of(out, row))[k];
        }
    }
    return arena.used;
}
#endif
