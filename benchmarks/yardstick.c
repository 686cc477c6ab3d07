/* The plainest fast Glauber sampler, as a measure for ours. benchmarks/sampling.py builds and calls it.
 *
 * It is given every advantage: its starts are made for it, its attempts come at even intervals rather than from a
 * Poisson clock, the field is a staircase whose thresholds are tabulated, and the lattice is fixed when it is compiled.
 *
 *     cc -O3 -march=native -shared -fPIC -DSQUARE=0 -DSTEPS=100 yardstick.c     an open chain of 200 spins
 *     cc -O3 -march=native -shared -fPIC -DSQUARE=1 -DSTEPS=160 yardstick.c     a 64 x 64 torus
 */
#include <stdint.h>
#include <string.h>

enum { SIDE = 64, SITES = SQUARE ? SIDE * SIDE : 200, NEIGHBOUR_SUMS = 9 };
enum { TAU = 10, ATTEMPTS_PER_STEP = SITES * TAU / STEPS };

typedef struct { uint64_t word[4]; } Generator;

static inline uint64_t rotate(uint64_t x, int by) { return x << by | x >> (64 - by); }

/* xoshiro256++ */
static inline uint64_t draw(Generator *generator) {
    uint64_t *s = generator->word;
    uint64_t result = rotate(s[0] + s[3], 23) + s[0], shifted = s[1] << 17;
    s[2] ^= s[0];
    s[3] ^= s[1];
    s[1] ^= s[2];
    s[0] ^= s[3];
    s[2] ^= shifted;
    s[3] = rotate(s[3], 45);
    return result;
}

/* The chain's spins are stored from index 1, between two zeros that stand for its missing neighbours. */
enum { FIRST = !SQUARE };
static int8_t spins[SITES + 2];

static inline int64_t neighbour_sum(uint64_t site) {
    if (!SQUARE) return (int64_t)spins[site] + spins[site + 2];
    uint64_t row = site / SIDE * SIDE;
    return (int64_t)spins[(site + SIDE) % SITES] + spins[(site - SIDE) % SITES]
         + spins[row | (site + 1) % SIDE] + spins[row | (site - 1) % SIDE];
}

/* Heat-bath attempts in a steady field. One draw serves each: its upper half picks the site, its lower half the spin.
 * Returns the new magnetization. */
static inline int attempt(Generator *generator, const uint32_t *restrict chance_up, int magnetization) {
    for (int n = 0; n < ATTEMPTS_PER_STEP; n++) {
        uint64_t bits = draw(generator);
        uint64_t site = SQUARE ? bits >> 52 : (bits >> 32) * SITES >> 32;
        uint64_t excess = (bits & UINT32_MAX) - chance_up[neighbour_sum(site)];
        int spin = (int)(excess >> 62 & 2) - 1; /* +1 if that wrapped round; a comparison would become a branch */
        magnetization += spin - spins[FIRST + site];
        spins[FIRST + site] = (int8_t)spin;
    }
    return magnetization;
}

/* The work of one path from each start.
 *   starts      paths x SITES spins of +-1
 *   chance_up   STEPS x NEIGHBOUR_SUMS: 2^32 times the chance of +1, for sums from -4 to 4
 *   rises       STEPS + 1: by how much the field rises before each step, and after the last */
void sample(Generator *generator, int paths, const int8_t *starts, const uint32_t *chance_up,
            const double *rises, double *work) {
    Generator local = *generator; /* so that it stays in registers */
    for (int path = 0; path < paths; path++) {
        memcpy(spins + FIRST, starts + (size_t)path * SITES, SITES);
        int magnetization = 0;
        for (int site = 0; site < SITES; site++) magnetization += spins[FIRST + site];
        double done = 0;
        const uint32_t *chances = chance_up + 4;
        for (int step = 0; step < STEPS; step++, chances += NEIGHBOUR_SUMS) {
            done -= magnetization * rises[step];
            magnetization = attempt(&local, chances, magnetization);
        }
        work[path] = done - magnetization * rises[STEPS];
    }
    *generator = local;
}
