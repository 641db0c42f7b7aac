// bmsd's ADC and PWM board, for an ATmega328P at 16 MHz (Uno, Nano). See docs/charging.md.
//
// It sends `current_a,voltage_v,temperature_c*<checksum>`, takes duty commands, and cuts the duty
// by itself. It has run under simavr only, never on real hardware.

#include <Arduino.h>
#include <avr/wdt.h>
#include <util/atomic.h>

#include "board.h"
#include "command.h"
#include "guard.h"

constexpr uint8_t PWM_PIN = 9;       // timer 1's output A
constexpr uint16_t PWM_STEPS = 512;  // 31.25 kHz
constexpr float ADC_STEPS = 1024;
constexpr float V_PER_COUNT = REFERENCE_V / ADC_STEPS;
constexpr float DIVIDER = 1 + DIVIDER_TOP_OHM / DIVIDER_BOTTOM_OHM;
constexpr long MAX_VOLTAGE_COUNT = MAX_VOLTAGE_V / DIVIDER / V_PER_COUNT;
constexpr long MAX_CURRENT_COUNT = (CURRENT_ZERO_V + MAX_CURRENT_A * CURRENT_V_PER_A) / V_PER_COUNT;

static_assert(MAX_VOLTAGE_COUNT < 1020, "MAX_VOLTAGE_V is out of the ADC's reach");
static_assert(MAX_CURRENT_COUNT < 1020, "MAX_CURRENT_A is out of the ADC's reach");
static_assert(CURRENT_V_PER_A > 0, "swap the current sensor's wires instead");
static_assert(MAX_DUTY > 0 && MAX_DUTY < 1, "MAX_DUTY must lie between 0 and 1");

struct Sums {
  uint32_t current, voltage, temperature, readings;
};

CommandReader reader;
Guard guard;
Sums sums;
uint32_t sent_ms;
volatile uint16_t pwm_compare;
volatile uint8_t pwm_fraction;

// One step of the timer is 0.2 A in a typical charger, so 256ths of a step are spread over periods.
ISR(TIMER1_OVF_vect) {
  static uint8_t remainder;
  const uint16_t sum = remainder + pwm_fraction;
  remainder = sum;
  OCR1A = pwm_compare + (sum >> 8);
}

void set_duty(uint32_t ppm) {
  static uint32_t last_ppm;
  if (ppm == last_ppm) return;
  last_ppm = ppm;
  const uint32_t fine_steps = ppm * (PWM_STEPS * 256.0 / FULL_PPM);
  const uint16_t steps = fine_steps >> 8;
  ATOMIC_BLOCK(ATOMIC_RESTORESTATE) {
    pwm_compare = steps ? steps - 1 : 0;
    pwm_fraction = fine_steps;
  }
  if (steps) {
    TCCR1A |= _BV(COM1A1);
  } else {
    // Even a compare value of 0 makes a pulse. This also takes the pin from the timer.
    digitalWrite(PWM_PIN, LOW);
  }
}

float temperature_c(float count) {
  if (count < 5 || count > ADC_STEPS - 5) return NAN;  // shorted, or not there
  const float ohm = NTC_SERIES_OHM * count / (ADC_STEPS - count);
  return 1 / (1 / 298.15 + log(ohm / NTC_OHM_AT_25_C) / NTC_BETA_K) - 273.15;
}

// The ADC rounds down, so its mean is half a count low.
float mean_count(uint32_t sum) { return float(sum) / sums.readings + 0.5; }

void append(char *line, float value, uint8_t decimals, const char *end) {
  dtostrf(value, 1, decimals, line + strlen(line));
  strcat(line, end);
}

void send_sample() {
  char line[64] = "";
  append(line, (mean_count(sums.current) * V_PER_COUNT - CURRENT_ZERO_V) / CURRENT_V_PER_A, 3, ",");
  append(line, mean_count(sums.voltage) * V_PER_COUNT * DIVIDER, 4, ",");
  append(line, temperature_c(mean_count(sums.temperature)), 1, "");
  const size_t length = strlen(line);
  snprintf(line + length, sizeof line - length, "*%02X\n", checksum(line, length));
  // Waiting for the port would hold up the guard.
  if (Serial.availableForWrite() >= int(strlen(line))) Serial.write(line);
}

void setup() {
  digitalWrite(PWM_PIN, LOW);
  pinMode(PWM_PIN, OUTPUT);
  MCUSR = 0;
  wdt_enable(WDTO_250MS);
  // 9-bit fast PWM at the full clock.
  TCCR1A = _BV(WGM11);
  TCCR1B = _BV(WGM12) | _BV(CS10);
  TIMSK1 = _BV(TOIE1);
  Serial.begin(BAUD);
}

void loop() {
  wdt_reset();
  const int current = analogRead(A0);
  const int voltage = analogRead(A1);
  sums.current += current;
  sums.voltage += voltage;
  sums.temperature += analogRead(A2);
  sums.readings++;

  const uint32_t now_ms = millis();
  uint32_t ppm;
  for (int waiting = Serial.available(); waiting > 0; waiting--) {
    if (reader.feed(Serial.read(), ppm)) guard.command(ppm, now_ms);
  }
  set_duty(guard.check(voltage > MAX_VOLTAGE_COUNT || current > MAX_CURRENT_COUNT, now_ms));

  if (now_ms - sent_ms >= SAMPLE_PERIOD_MS) {
    sent_ms += SAMPLE_PERIOD_MS;
    send_sample();
    sums = Sums();
  }
}
