/* A closed loop on the MPS2 board with a Cortex-M4, as QEMU emulates it. The plant runs on the board too, from the
 * constants in plant.h. Each step prints its input, its status and the timer's ticks, as the hexadecimal of doubles. */
#include <stdint.h>
#include <string.h>

#include "plant.h"
#include "smpc.h"

enum { WRITE_TEXT = 0x04, EXIT = 0x18, FINISHED = 0x20026, FAILED = 0x20023 };
enum { CONTROL, VALUE, RELOAD };

static volatile uint32_t *const TIMER = (uint32_t *)0x40000000, *const COPROCESSOR_ACCESS = (uint32_t *)0xE000ED88;

static void ask_host(uint32_t request, uintptr_t argument) {
    register uint32_t r0 __asm__("r0") = request;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(double value) {
    char text[18] = {[16] = ' '};
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    for (int i = 15; i >= 0; i--, bits >>= 4) text[i] = "0123456789abcdef"[bits & 15];
    ask_host(WRITE_TEXT, (uintptr_t)text);
}

__attribute__((noinline)) static void run(void) {
    double x[SMPC_STATES], next[SMPC_STATES];
    smpc_real measurement[SMPC_STATES], input[SMPC_INPUTS];
    memcpy(x, START, sizeof x);
    smpc_init();
    for (unsigned k = 0; k < sizeof PUSHES / sizeof *PUSHES / SMPC_STATES; k++) {
        for (int i = 0; i < SMPC_STATES; i++) measurement[i] = (smpc_real)x[i];
        const uint32_t before = TIMER[VALUE];
        const smpc_status status = smpc_step(measurement, input);
        const uint32_t ticks = before - TIMER[VALUE];
        for (int j = 0; j < SMPC_INPUTS; j++) print(input[j]);
        print(status);
        print(ticks);
        for (int i = 0; i < SMPC_STATES; i++) {
            next[i] = PUSHES[k * SMPC_STATES + i];
            for (int j = 0; j < SMPC_STATES; j++) next[i] += A[i * SMPC_STATES + j] * x[j];
            for (int j = 0; j < SMPC_INPUTS; j++) next[i] += B[i * SMPC_INPUTS + j] * input[j];
        }
        memcpy(x, next, sizeof x);
    }
}

void boot(void) {
    *COPROCESSOR_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb; isb");
    TIMER[RELOAD] = TIMER[VALUE] = UINT32_MAX;
    TIMER[CONTROL] = 1;
    run();
    ask_host(EXIT, FINISHED);
}

static void fault(void) { ask_host(EXIT, FAILED); }

/* The top of the stack, and the handlers of a reset and of the faults. The emulator loads and clears the rest. */
__attribute__((section(".vectors"), used)) static void (*const VECTORS[])(void) = {
    (void (*)(void))0x20400000, boot, fault, fault, fault, fault, fault};
