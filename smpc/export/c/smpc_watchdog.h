/* A test of whether the noise that the plant really meets fits the model. It sums the clipped noise and its square, in
 * standard deviations, over windows of whole blocks of steps. */

#if HAS_WATCHDOG

/* A block's sums are kept as whole numbers, in a quarter of the memory. They are rounded to within 1 / 512. */
enum { PER_UNIT = 256, SUMS = 2 * NY };

static struct {
    int alarm; /* one more than the signal that raised it, or zero */
    int steps_in_block, newest_block, blind_steps;
    long blocks_waited;
#if WHITENS
    real lead[NX]; /* of the Kalman filter's prediction over ours */
#endif
    real sums[SUMS];
    short blocks[RING][SUMS];
} watchdog;

static void reset_watchdog(void) { memset(&watchdog, 0, sizeof watchdog); }

static int watchdog_alarm(void) { return watchdog.alarm; }

static void test_windows(void) {
    for (int s = 0; s < SUMS; s++) {
        long total = 0;
        int age = 0, block = watchdog.newest_block;
        for (int window = 0; window < WINDOW_COUNT; window++) {
            for (; age < (int)WINDOWS[window]; age++, block = block ? block - 1 : RING - 1)
                total += watchdog.blocks[block][s];
            if (magnitude((real)total) > PER_UNIT * THRESHOLDS[2 * window + s / NY]) watchdog.alarm = 1 + s % NY;
        }
    }
}

static void close_block(void) {
    if (watchdog.blocks_waited < WAITING_BLOCKS) { /* until the filter has settled */
        watchdog.blocks_waited++;
    } else {
        watchdog.newest_block = (watchdog.newest_block + 1) % RING;
        for (int s = 0; s < SUMS; s++) {
            const real sum = PER_UNIT * watchdog.sums[s];
            watchdog.blocks[watchdog.newest_block][s] = (short)(sum + (sum < 0 ? -1 : 1) / (real)2);
        }
        test_windows();
    }
    clear(watchdog.sums, SUMS);
    watchdog.steps_in_block = 0;
}

#if WHITENS
/* Another gain's innovations are correlated, so they are turned into Kalman's. */
static void whiten(const real *innovation, real *noise) {
    real lead[NX];
    for (int i = 0; i < NY; i++) noise[i] -= row_times(&SENSOR_C, i, watchdog.lead);
    for (int i = 0; i < NX; i++) lead[i] = row_times(&FILTERED, i, watchdog.lead) + row_times(&TOWARDS, i, innovation);
    copy(watchdog.lead, lead, NX);
}
#endif

static void watch(const real *innovation, int is_lost) {
    real noise[NY];
    if (watchdog.alarm) return;
    copy(noise, innovation, NY);
#if WHITENS
    whiten(innovation, noise);
#endif
    if (is_lost) watchdog.blind_steps = 1 + BLINDED; /* the next innovations hold its noise too */
    if (watchdog.blind_steps) {
        watchdog.blind_steps--;
    } else {
        for (int i = 0; i < NY; i++) {
            const real value = clipped(noise[i] * PER_DEVIATION[i], (range){-CLIP, CLIP}, CLIP);
            watchdog.sums[i] += value;
            watchdog.sums[NY + i] += value * value;
        }
    }
    if (++watchdog.steps_in_block == BLOCK) close_block();
}

#else

static void reset_watchdog(void) {}

static int watchdog_alarm(void) { return 0; }

static void watch(const real *innovation, int is_lost) {
    (void)innovation;
    (void)is_lost;
}

#endif
