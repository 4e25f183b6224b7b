/* Enough of the Arduino API to run a sketch as a program here, with the macros of any board.
 * Serial is standard input and output. Each pin that is touched is named on standard error.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { LOW, HIGH, INPUT, OUTPUT, INPUT_PULLUP, A0 = 0, NUM_ANALOG_INPUTS = 1 };

inline int touch(int pin) { return fprintf(stderr, "%d\n", pin), 0; }
inline void pinMode(int pin, int) { touch(pin); }
inline void digitalWrite(int pin, int) { touch(pin); }
inline void analogWrite(int pin, int) { touch(pin); }
inline int digitalRead(int pin) { return touch(pin); }
inline int analogRead(int pin) { return touch(pin); }
inline void analogReadResolution(int) {}
inline void delayMicroseconds(int) {}
inline unsigned long millis() { return 0; }

struct {
    void begin(unsigned long) {}
    void write(uint8_t value) { putchar(value); }
    bool available() { return true; }
    int read() {
        int value = getchar();
        if (value == EOF) exit(0);
        return value;
    }
} Serial;

void setup();
void loop();

int main() {
    for (setup();;) loop();
}
