// softloop_io: makes an Arduino the inputs and outputs of a softloop controller.
//
// Flash it once. Each request names its pins, their values, their safe values and the watchdog
// time. If the host falls silent for that long, every output goes to its safe value.
// docs/drivers/arduino.md describes the protocol.

#include <Arduino.h>

const unsigned long BAUD = 115200;

const char FIRMWARE_NAME[] = "softloop";
const uint8_t PROTOCOL_VERSION = 1;
const uint8_t KIND_HELLO = 0x01, KIND_EXCHANGE = 0x02, KIND_REPLY = 0x80;
const uint8_t USE_ANALOG = 0, USE_DIGITAL = 1, USE_PULLUP = 2, USE_PWM = 3;
const uint8_t MOST_OUTPUTS = 16, MOST_INPUTS = 24;
const uint16_t UNUSABLE = 0xFFFF;
const uint8_t SLIP_END = 0xC0, SLIP_ESCAPE = 0xDB, SLIP_ESCAPED_END = 0xDC,
              SLIP_ESCAPED_ESCAPE = 0xDD;

struct DrivenPin {
  bool driven;
  bool listed;  // in the request being carried out
  uint8_t use;
  uint8_t safe;
};

DrivenPin pins[NUM_DIGITAL_PINS];

uint8_t request[2 + 4 + 4 * MOST_OUTPUTS + 2 * MOST_INPUTS + 2];
uint8_t requestSize = 0;
bool escaped = false, overflowed = false;

unsigned long fedAt = 0;
uint16_t watchdogMs = 0;  // 0 while there is nothing to watch
bool tripped = false;

uint16_t replyCrc;

// CRC-16/CCITT-FALSE. Over a whole frame, its CRC included, it comes to 0.
uint16_t crcStep(uint16_t crc, uint8_t value) {
  crc ^= (uint16_t)value << 8;
  for (uint8_t count = 0; count < 8; count++) {
    crc = (crc & 0x8000) ? (crc << 1) ^ 0x1021 : crc << 1;
  }
  return crc;
}

void sendByte(uint8_t value) {
  replyCrc = crcStep(replyCrc, value);
  if (value == SLIP_END || value == SLIP_ESCAPE) {
    Serial.write(SLIP_ESCAPE);
    value = value == SLIP_END ? SLIP_ESCAPED_END : SLIP_ESCAPED_ESCAPE;
  }
  Serial.write(value);
}

void sendWord(uint16_t value) {
  sendByte(value >> 8);
  sendByte(value & 0xFF);
}

void beginReply(uint8_t kind, uint8_t sequence) {
  replyCrc = 0xFFFF;
  Serial.write(SLIP_END);
  sendByte(kind | KIND_REPLY);
  sendByte(sequence);
}

void endReply() {
  sendWord(replyCrc);
  Serial.write(SLIP_END);
}

void sendHello(uint8_t sequence) {
  beginReply(KIND_HELLO, sequence);
  for (const char *letter = FIRMWARE_NAME; *letter; letter++) sendByte(*letter);
  sendByte(PROTOCOL_VERSION);
  endReply();
}

bool within(int pin, int first, int last) {
  return pin >= first && pin <= last;
}

// Espressif's chips number the pins of their flash, memory and serial port like any other. Using
// one stops the program or cuts off the host, with the outputs as they were.
bool isReserved(int pin) {
#if defined(BOARD_HAS_PIN_REMAP) && !defined(BOARD_USES_HW_GPIO_NUMBERS)
  return within(pin, 0, 1);  // a Nano ESP32 has the numbers of a Nano
#elif defined(CONFIG_IDF_TARGET_ESP32S2) || defined(CONFIG_IDF_TARGET_ESP32S3)
#if defined(CONFIG_SPIRAM_MODE_OCT) || defined(CONFIG_ESPTOOLPY_OCT_FLASH)
  if (within(pin, 33, 37)) return true;
#endif
  return within(pin, 19, 20) || within(pin, 22, 32) || within(pin, 43, 44);
#elif defined(CONFIG_IDF_TARGET_ESP32C3)
  return within(pin, 11, 21);
#elif defined(CONFIG_IDF_TARGET_ESP32C6)
  return within(pin, 12, 13) || within(pin, 16, 17) || within(pin, 24, 30);
#elif defined(ARDUINO_ARCH_ESP32) || defined(ARDUINO_ARCH_ESP8266)
#ifdef BOARD_HAS_PSRAM
  if (within(pin, 16, 17)) return true;
#endif
  return pin == 1 || pin == 3 || within(pin, 6, 11);
#else
  return within(pin, 0, 1);  // the serial port
#endif
}

bool isFreePin(int pin) {
  return pin >= 2 && pin < (int)NUM_DIGITAL_PINS && !isReserved(pin);
}

bool canDrive(uint8_t pin, uint8_t use) {
  if (!isFreePin(pin)) return false;
#ifdef digitalPinCanOutput
  if (!digitalPinCanOutput(pin)) return false;  // an ESP32's 34 to 39 are inputs only
#endif
#ifdef digitalPinHasPWM
  if (use == USE_PWM) return digitalPinHasPWM(pin);
#endif
  return use == USE_PWM || use == USE_DIGITAL;
}

void drive(uint8_t pin, uint8_t value) {
  if (pins[pin].use == USE_PWM) {
    analogWrite(pin, value);
  } else {
    digitalWrite(pin, value ? HIGH : LOW);
  }
}

// Each entry is pin, use, value, safe value. Returns a bit for each entry refused.
uint16_t driveOutputs(const uint8_t *entry, uint8_t count) {
  uint16_t refused = 0;
  for (uint8_t index = 0; index < count; index++, entry += 4) {
    const uint8_t pin = entry[0];
    if (!canDrive(pin, entry[1])) {
      refused |= 1u << index;
      continue;
    }
    if (!pins[pin].driven && entry[1] == USE_DIGITAL) {
      digitalWrite(pin, entry[2] ? HIGH : LOW);  // first, or an active-low relay would click
      pinMode(pin, OUTPUT);
    }
    pins[pin] = {true, true, entry[1], entry[3]};
    drive(pin, entry[2]);
  }
  // A pin that an earlier file drove must not stay on while the new one feeds the watchdog.
  for (uint8_t pin = 0; pin < NUM_DIGITAL_PINS; pin++) {
    if (pins[pin].driven && !pins[pin].listed) drive(pin, pins[pin].safe);
    pins[pin].listed = false;
  }
  return refused;
}

uint16_t readAnalog(uint8_t channel) {
  if (channel >= NUM_ANALOG_INPUTS) return UNUSABLE;
#ifdef analogInputToDigitalPin
  const int pin = analogInputToDigitalPin(channel);
#else
  const int pin = A0 + channel;
#endif
  if (isFreePin(pin) && pins[pin].driven) return UNUSABLE;
#ifdef __AVR__
  return analogRead(channel);  // a Nano's A6 and A7 have no digital number
#else
  return pin < 0 || isReserved(pin) ? UNUSABLE : analogRead(pin);
#endif
}

uint16_t readInput(uint8_t pin, uint8_t use) {
  if (use == USE_ANALOG) return readAnalog(pin);
  if (!isFreePin(pin) || pins[pin].driven || use > USE_PULLUP) return UNUSABLE;
  pinMode(pin, use == USE_PULLUP ? INPUT_PULLUP : INPUT);
  delayMicroseconds(20);  // lets a pull-up that was just switched on charge the wire
  return digitalRead(pin) == HIGH;
}

void exchange(uint8_t sequence, const uint8_t *payload, uint8_t size) {
  if (size < 4) return;
  const uint16_t watchdog = (uint16_t)payload[0] << 8 | payload[1];
  const uint8_t outputs = payload[2], inputs = payload[3];
  if (outputs > MOST_OUTPUTS || inputs > MOST_INPUTS) return;
  if (size != 4 + 4 * outputs + 2 * inputs || (outputs && !watchdog)) return;

  const bool hadTripped = tripped;
  uint16_t refused = 0;
  if (outputs) {  // a request that only reads moves nothing and feeds nothing
    refused = driveOutputs(payload + 4, outputs);
    watchdogMs = watchdog;
    fedAt = millis();
    tripped = false;
  }
  beginReply(KIND_EXCHANGE, sequence);
  sendByte(hadTripped);
  sendWord(refused);
  const uint8_t *entry = payload + 4 + 4 * outputs;
  for (uint8_t index = 0; index < inputs; index++, entry += 2) {
    sendWord(readInput(entry[0], entry[1]));
  }
  endReply();
}

void handleRequest() {
  uint16_t crc = 0xFFFF;
  for (uint8_t index = 0; index < requestSize; index++) crc = crcStep(crc, request[index]);
  if (requestSize < 4 || crc != 0) return;
  if (request[0] == KIND_HELLO) sendHello(request[1]);
  if (request[0] == KIND_EXCHANGE) exchange(request[1], request + 2, requestSize - 4);
}

void receive(uint8_t value) {
  if (value == SLIP_END) {
    if (!overflowed) handleRequest();
    requestSize = 0;
    escaped = overflowed = false;
  } else if (value == SLIP_ESCAPE) {
    escaped = true;
  } else if (requestSize == sizeof request) {
    overflowed = true;
  } else {
    if (escaped) value = value == SLIP_ESCAPED_END ? SLIP_END : SLIP_ESCAPE;
    request[requestSize++] = value;
    escaped = false;
  }
}

void watch() {
  // Unsigned subtraction stays right when millis() wraps, after 49 days.
  if (watchdogMs == 0 || millis() - fedAt <= watchdogMs) return;
  for (uint8_t pin = 0; pin < NUM_DIGITAL_PINS; pin++) {
    if (pins[pin].driven) drive(pin, pins[pin].safe);
  }
  watchdogMs = 0;
  tripped = true;
}

void setup() {
#ifdef ARDUINO_ARCH_ESP32
  analogReadResolution(10);  // what other cores start with
#endif
  Serial.begin(BAUD);
  sendHello(0);
}

void loop() {
  watch();  // between any two bytes, so that a flood of noise cannot keep it from running
  if (Serial.available()) receive(Serial.read());
}
