/* The arithmetic that no solver of this kind can avoid: for each of 18 values of tau2, one division
 * and five sums for each of 10 studies. Prints data sets a second on one core, and a checksum. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { LANES = 8, STUDIES = 10, PASSES = 18, TILES = 12500, REPEATS = 9 };
typedef double lanes __attribute__((vector_size(LANES * sizeof(double))));

static lanes y[TILES][STUDIES], v[TILES][STUDIES];

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

int main(void) {
    for (int tile = 0; tile < TILES; tile++)
        for (int k = 0; k < STUDIES; k++)
            for (int lane = 0; lane < LANES; lane++) {
                y[tile][k][lane] = drand48();
                v[tile][k][lane] = 0.009 + 0.6 * drand48();
            }

    lanes total = {0};
    double best = 1e9;
    for (int repeat = 0; repeat < REPEATS; repeat++) {
        double start = now();
        for (int tile = 0; tile < TILES; tile++)
            for (int pass = 0; pass < PASSES; pass++) {
                lanes w1 = {0}, wy = {0}, w2 = {0}, w2y = {0}, w2yy = {0};
                for (int k = 0; k < STUDIES; k++) {
                    lanes w = 1.0 / (v[tile][k] + 0.01 * pass), weighted = w * y[tile][k];
                    w1 += w, wy += weighted;
                    w2 += w * w, w2y += w * weighted, w2yy += weighted * weighted;
                }
                total += w1 + wy + w2 + w2y + w2yy;
            }
        double elapsed = now() - start;
        best = elapsed < best ? elapsed : best;
    }

    double checksum = 0;
    for (int lane = 0; lane < LANES; lane++) checksum += total[lane];
    printf("%.0f %g\n", TILES * LANES / best, checksum);
    return 0;
}
