// The parts on the board and the battery's limits. This is the only file to edit.
#pragma once

// The board cuts the duty by itself past these. Set them a little above bmsd's own.
constexpr float MAX_VOLTAGE_V = 4.25;
constexpr float MAX_CURRENT_A = 3.0;
constexpr float MAX_DUTY = 0.95;
constexpr unsigned long COMMAND_TIMEOUT_MS = 1000;

// The 5 V rail, as a good meter reads it. An error of 1% here is 42 mV at the cell.
constexpr float REFERENCE_V = 5.0;

// A0: an ACS712-05B, wired so that charging raises its output.
constexpr float CURRENT_ZERO_V = 2.5;
constexpr float CURRENT_V_PER_A = 0.185;

// A1: a divider from the battery. Its lower resistor makes a broken wire read 0 V.
constexpr float DIVIDER_TOP_OHM = 10e3;
constexpr float DIVIDER_BOTTOM_OHM = 100e3;

// A2: an NTC to ground, under a resistor to the 5 V rail.
constexpr float NTC_OHM_AT_25_C = 10e3;
constexpr float NTC_BETA_K = 3950;
constexpr float NTC_SERIES_OHM = 10e3;

constexpr unsigned long SAMPLE_PERIOD_MS = 100;
constexpr unsigned long BAUD = 115200;
