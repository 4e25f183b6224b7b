/* An Arduino Uno in simavr, with its serial port on a pty: "uno IMAGE.hex".
 *
 * It prints the pty's name, then answers each line of standard input with the board's time in
 * milliseconds and the duty (0 to 255, or -1 if not driven) of pins 2 to 13:
 *   a CHANNEL MILLIVOLTS   set an analog input      d PIN LEVEL   set a digital input
 *   r                      press reset              anything else only asks
 */
#include <avr_adc.h>
#include <avr_extint.h>
#include <avr_ioport.h>
#include <avr_uart.h>
#include <fcntl.h>
#include <poll.h>
#include <pty.h>
#include <sim_avr.h>
#include <sim_hex.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { CYCLES_PER_MS = 16000, DDRB = 0x24, PORTB = 0x25, DDRD = 0x2A, PORTD = 0x2B };

static avr_t *avr;
static int pty, uart_is_full;
static long milliseconds;

/* Each PWM pin's timer control register, its bit that connects the pin, and its compare register. */
static const struct { int control, bit, compare; } timers[14] = {
    [3] = {0xB0, 5, 0xB4}, [5] = {0x44, 5, 0x48},  [6] = {0x44, 7, 0x47},
    [9] = {0x80, 7, 0x88}, [10] = {0x80, 5, 0x8A}, [11] = {0xB0, 7, 0xB3},
};

static int duty(int pin) {
    if (!(avr->data[pin < 8 ? DDRD : DDRB] >> pin % 8 & 1)) return -1;
    if (timers[pin].control && avr->data[timers[pin].control] >> timers[pin].bit & 1)
        return avr->data[timers[pin].compare];
    return 255 * (avr->data[pin < 8 ? PORTD : PORTB] >> pin % 8 & 1);
}

static avr_irq_t *uart(int which) { return avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), which); }

static void transmit(avr_irq_t *irq, uint32_t value, void *unused) {
    uint8_t byte = value;
    if (write(pty, &byte, 1) < 0) return; /* nobody listens */
}

static void flow(avr_irq_t *irq, uint32_t value, void *full) { uart_is_full = full != NULL; }

static void set_up(void) {
    uint32_t flags = 0;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    /* Or a low level on pin 2 or 3 is polled every cycle, at half the speed. */
    for (int n = 0; n < 2; n++) avr_extint_set_strict_lvl_trig(avr, n, 0);
    uart_is_full = 0;
}

static void obey(const char *line) {
    int which, value;
    if (sscanf(line, "a %d %d", &which, &value) == 2)
        avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, which), value);
    if (sscanf(line, "d %d %d", &which, &value) == 2) {
        int port = which < 8 ? 'D' : 'B';
        avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ(port), which % 8), value);
    }
    if (line[0] == 'r') {
        avr_reset(avr);
        set_up();
    }
    printf("%ld", milliseconds);
    for (int pin = 2; pin < 14; pin++) printf(" %d", duty(pin));
    puts("");
}

static double now_ms(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

int main(int count, char **arguments) {
    uint32_t size, start;
    uint8_t *image = count == 2 ? read_ihex_file(arguments[1], &size, &start) : NULL;
    if (!image) return 2;
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr->frequency = 1000 * CYCLES_PER_MS;
    avr->vcc = avr->avcc = avr->aref = 5000;
    avr_loadcode(avr, image, size, start);
    set_up();
    avr_irq_register_notify(uart(UART_IRQ_OUTPUT), transmit, NULL);
    avr_irq_register_notify(uart(UART_IRQ_OUT_XON), flow, NULL);
    avr_irq_register_notify(uart(UART_IRQ_OUT_XOFF), flow, &uart_is_full);

    int far_end;
    struct termios raw = {0};
    cfmakeraw(&raw);
    cfsetspeed(&raw, B115200);
    if (openpty(&pty, &far_end, NULL, &raw, NULL)) return 1;
    fcntl(pty, F_SETFL, O_NONBLOCK);
    setvbuf(stdin, NULL, _IONBF, 0);
    setvbuf(stdout, NULL, _IOLBF, 0);
    puts(ttyname(far_end));

    for (double due = now_ms();; milliseconds++) {
        uint8_t byte;
        while (!uart_is_full && read(pty, &byte, 1) == 1) avr_raise_irq(uart(UART_IRQ_INPUT), byte);
        for (avr_cycle_count_t end = avr->cycle + CYCLES_PER_MS; avr->cycle < end;)
            if (avr_run(avr) >= cpu_Done) return 1;
        /* Time lost on a busy machine is not made up, or the board's clock would race. */
        if (++due < now_ms() - 20) due = now_ms();
        struct pollfd input = {.fd = 0, .events = POLLIN};
        if (poll(&input, 1, due > now_ms() ? (int)(due - now_ms()) : 0) > 0) {
            char line[80];
            if (!fgets(line, sizeof line, stdin)) return 0;
            obey(line);
        }
    }
}
