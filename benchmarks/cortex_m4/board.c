/* A bare program for QEMU's mps2-an386, a Cortex-M4. It pushes the samples in samples.h through the model.
 *
 * It prints lines of a letter and a hexadecimal number: d for each frame's class plus 1, c for the timer's ticks
 * in a loop of known length, t for its ticks in hiar_push, p for those in the longest push, and s for the
 * bytes of stack used.
 */
#include <stdint.h>

#include "model.h"
#include "samples.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define TIMER_CONTROL REGISTER(0xE000E010)
#define TIMER_RELOAD REGISTER(0xE000E014)
#define TIMER REGISTER(0xE000E018) /* counts down */
#define TIMER_MASK 0xFFFFFF
#define WRITE_TEXT 0x04 /* semihosting calls */
#define EXIT 0x18
#define APPLICATION_EXIT 0x20026
#define STACK_PAINT 0x5AFEC0DE
#define PAINTED_WORDS 8192

extern uint32_t stack_top;
static hiar_state state;

static void ask_host(int call, const void *argument) {
    register int r0 __asm__("r0") = call;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(char letter, uint32_t number) {
    char line[] = "x 00000000\n";
    line[0] = letter;
    for (int i = 9; i > 1; i--, number >>= 4) line[i] = "0123456789abcdef"[number & 15];
    ask_host(WRITE_TEXT, line);
}

static void on_frame(const hiar_frame *frame, void *context) { print('d', frame->decided[0] + 1); }

static __attribute__((noinline)) void run(void) {
    volatile uint32_t *word = &stack_top - PAINTED_WORDS;
    uint32_t began, total = 0, longest = 0, rounds = CALIBRATION_INSTRUCTIONS / 2;
    while (word < &stack_top - 32) *word++ = STACK_PAINT;
    TIMER_RELOAD = TIMER_MASK;
    TIMER = 0;
    TIMER_CONTROL = 5; /* on, at the processor's clock */
    while (!TIMER) {}
    began = TIMER;
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(rounds) : : "cc");
    print('c', (began - TIMER) & TIMER_MASK);

    hiar_start(&state, on_frame, 0);
    for (unsigned i = 0; i < sizeof samples / sizeof *samples; i++) {
        began = TIMER;
        hiar_push(&state, samples[i].sensor, samples[i].time_s, samples[i].values);
        const uint32_t ticks = (began - TIMER) & TIMER_MASK;
        total += ticks;
        longest = ticks > longest ? ticks : longest;
    }
    hiar_finish(&state);
    print('t', total);
    print('p', longest);
    for (word = &stack_top - PAINTED_WORDS; *word == STACK_PAINT; word++) {}
    print('s', 4 * (&stack_top - word));
}

void reset(void) {
    COPROCESSOR_ACCESS |= 0xF << 20; /* turns the floating-point unit on */
    __asm__ volatile("dsb\n isb");
    run();
    ask_host(EXIT, (const void *)APPLICATION_EXIT);
}

__attribute__((section(".vectors"), used)) static const void *const vectors[] = {&stack_top, reset};
