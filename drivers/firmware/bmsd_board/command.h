// Reads `D,<parts per million>*<XOR of the bytes before the star, in hexadecimal>` lines.
#pragma once

#include <ctype.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

constexpr uint32_t FULL_PPM = 1000000;

inline uint8_t checksum(const char *text, size_t length) {
  uint8_t sum = 0;
  while (length--) sum ^= *text++;
  return sum;
}

class CommandReader {
 public:
  // True when this byte ends a valid command; `ppm` then holds its duty.
  bool feed(char received, uint32_t &ppm) {
    if (received != '\n' && received != '\r') {
      if (length_ < sizeof line_) line_[length_++] = received;
      return false;
    }
    const uint8_t length = length_;
    length_ = 0;
    if (length < strlen("D,0*00") || length == sizeof line_) return false;
    line_[length] = '\0';
    return parse(length - 3, ppm);
  }

 private:
  bool parse(uint8_t star, uint32_t &ppm) const {
    if (line_[0] != 'D' || line_[1] != ',' || line_[star] != '*') return false;
    if (strspn(line_ + 2, "0123456789") != star - 2u) return false;
    if (!isxdigit(line_[star + 1]) || !isxdigit(line_[star + 2])) return false;
    if (strtoul(line_ + star + 1, nullptr, 16) != checksum(line_, star)) return false;
    ppm = strtoul(line_ + 2, nullptr, 10);
    return ppm <= FULL_PPM;
  }

  char line_[sizeof "D,1000000*00"];
  uint8_t length_ = 0;
};
