/* The bootstrap filter for stochastic volatility in plain C, float32, on one core.
 *
 * It does the work of smcjax's filter: threefry bits, a normal draw and a weight for each particle,
 * the ESS, and systematic resampling. Every loop but those of resampling vectorises. It checks for
 * neither NaN nor collapse.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define TWO_PI 6.2831853f
#define ROUND(bits) a += b, b = (b << bits | b >> (32 - bits)) ^ a
#define EVEN_BLOCK ROUND(13), ROUND(15), ROUND(26), ROUND(6)
#define ODD_BLOCK ROUND(17), ROUND(29), ROUND(16), ROUND(24)

/* Two uniform draws on (0, 1), from threefry2x32 with the key (seed, t) and the given counter. */
static inline void uniforms(uint32_t seed, uint32_t t, uint32_t counter, float *u, float *v) {
    uint32_t parity = seed ^ t ^ 0x1BD11BDA, a = seed, b = t + counter;
    EVEN_BLOCK, a += t, b += parity + 1;
    ODD_BLOCK, a += parity, b += seed + 2;
    EVEN_BLOCK, a += seed, b += t + 3;
    ODD_BLOCK, a += t, b += parity + 4;
    EVEN_BLOCK, a += parity, b += seed + 5;
    *u = ((int32_t)(a >> 9) + 0.5f) * 0x1p-23f;
    *v = ((int32_t)(b >> 9) + 0.5f) * 0x1p-23f;
}

/* 2 * pairs standard normal draws, by Box and Muller. */
static void normals(uint32_t seed, uint32_t t, int pairs, float *restrict noise) {
    for (int i = 0; i < pairs; i++) {
        float u, v;
        uniforms(seed, t, i + 1, &u, &v);
        float radius = sqrtf(-2 * logf(u));
        /* A sine and a cosine of one angle would become sincosf, which does not vectorise. */
        noise[i] = radius * cosf(TWO_PI * v);
        noise[pairs + i] = radius * cosf(TWO_PI * (v - 0.25f));
    }
}

static void resample(int n, float shift, float total, const float *weights, const float *x,
                     int *marks, float *copies) {
    double filled = shift, scale = n / (double)total;
    memset(marks, 0, (n + 1) * sizeof *marks);
    for (int i = 0; i < n - 1; i++) {
        filled += scale * weights[i];
        marks[filled < n ? (int)filled : n] = i + 1;
    }
    for (int slot = 0, parent = 0; slot < n; slot++) {
        parent = marks[slot] > parent ? marks[slot] : parent;
        copies[slot] = x[parent];
    }
}

/* The log likelihood of y[0..length-1], resampling whenever the ESS is below threshold * n. */
double log_likelihood(uint32_t seed, float mu, float phi, float sigma, const float *y, int length,
                      int n, float threshold) {
    float *memory = calloc(4 * (size_t)n + 1, sizeof *memory);
    int *marks = malloc((n + 1) * sizeof *marks);
    float *x = memory, *log_weights = x + n, *weights = log_weights + n, *spare = weights + n;
    float log_mean = 0;
    double sum = memory && marks ? 0 : NAN;
    for (int t = 0; memory && marks && t < length; t++) {
        float slope = t ? phi : 0, sd = t ? sigma : sigma / sqrtf(1 - phi * phi);
        float square = y[t] * y[t], peak = -1e38f, total = 0, squares = 0;
        normals(seed, t, (n + 1) / 2, spare);
        for (int i = 0; i < n; i++) {
            x[i] = mu + slope * (x[i] - mu) + sd * spare[i];
            log_weights[i] -= log_mean + 0.5f * (logf(TWO_PI) + x[i] + square * expf(-x[i]));
            peak = fmaxf(peak, log_weights[i]);
        }
        for (int i = 0; i < n; i++) {
            weights[i] = expf(log_weights[i] - peak);
            total += weights[i];
            squares += weights[i] * weights[i];
        }
        sum += log_mean = peak + logf(total / n);
        if (total * total < threshold * n * squares) {
            float shift, unused;
            uniforms(seed, t, 0, &shift, &unused);
            resample(n, shift, total, weights, x, marks, spare);
            memcpy(x, spare, n * sizeof *x);
            memset(log_weights, 0, n * sizeof *log_weights);
            log_mean = 0;
        }
    }
    free(memory);
    free(marks);
    return sum;
}
