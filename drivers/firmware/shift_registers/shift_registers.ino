// A surface behind chained 74HC595 shift registers, for risctl's `framed` driver.
// Element 0 is shifted first, so it ends on Q7 of the register furthest from the Arduino.
#include "risframe.h"

const char NAME[] = "my-board";
const uint16_t ROWS = 16, COLUMNS = 16;
const uint8_t BITS = 1;
const uint8_t DATA_PIN = 11, CLOCK_PIN = 13, LATCH_PIN = 10;

static uint8_t memory[RISFRAME_MEMORY_BYTES(ROWS, COLUMNS, BITS)];
static risframe board;

#if defined(RAMSTART) && defined(RAMEND)
// The linker counts only variables, so it accepts a size that leaves no stack. Serial and the stack get 512 bytes.
static_assert(sizeof memory + sizeof NAME + 512 <= RAMEND - RAMSTART + 1UL,
              "ROWS x COLUMNS x BITS is too large for this chip's RAM; use a board with more");
#endif

static void send(uint8_t byte) { Serial.write(byte); }

static void latch(const uint8_t *bitmap, size_t size) {
  digitalWrite(LATCH_PIN, LOW);
  for (size_t i = 0; i < size; i++) shiftOut(DATA_PIN, CLOCK_PIN, MSBFIRST, bitmap[i]);
  digitalWrite(LATCH_PIN, HIGH);  // Every output changes on this edge.
}

void setup() {
  pinMode(DATA_PIN, OUTPUT);
  pinMode(CLOCK_PIN, OUTPUT);
  pinMode(LATCH_PIN, OUTPUT);
  Serial.begin(115200);
  board.name = NAME;
  board.rows = ROWS;
  board.columns = COLUMNS;
  board.bits = BITS;
  board.memory = memory;
  board.send = send;
  board.latch = latch;
  risframe_start(&board);
}

void loop() {
  while (Serial.available()) risframe_feed(&board, Serial.read());
}
