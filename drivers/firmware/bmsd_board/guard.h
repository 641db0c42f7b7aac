// Decides the duty: what was last commanded, unless the commands stop or a limit is passed.
#pragma once

#include <stdint.h>

#include "board.h"

class Guard {
 public:
  // After a cut only a command of 0 counts. The host has meanwhile raised its duty in search of
  // current, and that duty must never reach the converter.
  void command(uint32_t ppm, uint32_t now_ms) {
    if (ppm == 0 && readings_over_ == 0) is_armed_ = true;
    ppm_ = ppm;
    commanded_ms_ = now_ms;
  }

  // Take one reading, and return the duty in parts per million.
  uint32_t check(bool is_over_limit, uint32_t now_ms) {
    if (!is_over_limit) {
      readings_over_ = 0;
    } else if (readings_over_ < READINGS_TO_CUT) {
      readings_over_++;
    }
    // Unsigned subtraction stays right when the clock wraps, after 49 days.
    const bool is_silent = now_ms - commanded_ms_ > COMMAND_TIMEOUT_MS;
    if (is_silent || readings_over_ == READINGS_TO_CUT) is_armed_ = false;
    if (!is_armed_) return 0;
    return ppm_ < MAX_PPM ? ppm_ : MAX_PPM;
  }

 private:
  static constexpr uint8_t READINGS_TO_CUT = 3;
  static constexpr uint32_t MAX_PPM = MAX_DUTY * 1e6;

  bool is_armed_ = false;
  uint8_t readings_over_ = 0;
  uint32_t ppm_ = 0;
  uint32_t commanded_ms_ = 0;
};
