# For Debian's arduino-mk: `make`, then `make upload`. The Arduino IDE opens the sketch without this file.
BOARD_TAG = uno
ARDUINO_DIR ?= /usr/share/arduino
# Debian 12's avr-gcc does not define this for C++, and the Arduino core needs it.
CXXFLAGS += -DDECIMAL_DIG=__DECIMAL_DIG__
include $(ARDUINO_DIR)/Arduino.mk
