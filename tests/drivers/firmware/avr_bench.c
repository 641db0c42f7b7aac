// Runs firmware on a simulated ATmega328P, under commands from standard input:
//   adc CHANNEL MILLIVOLTS    send BYTE    hang
//   run MILLISECONDS          prints what the UART sent, in hexadecimal, and pin D9's mean level
#include <simavr/avr_adc.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>
#include <stdio.h>

static avr_t *avr;
static avr_cycle_count_t high_cycles, edge_cycle;
static uint32_t level;

static void on_pin(avr_irq_t *irq, uint32_t value, void *unused) {
  if (level) high_cycles += avr->cycle - edge_cycle;
  edge_cycle = avr->cycle;
  level = value & 1;
}

static void on_byte(avr_irq_t *irq, uint32_t value, void *unused) { printf("%02x", value); }

static void ignore_log(avr_t *avr, int level, const char *format, va_list arguments) {}

static void run(int milliseconds) {
  const avr_cycle_count_t began = edge_cycle = avr->cycle;
  high_cycles = 0;
  while (avr->cycle < began + 16000ull * milliseconds && avr_run(avr) != cpu_Crashed) {}
  on_pin(NULL, level, NULL);
  printf(",%f\n", (double)high_cycles / (avr->cycle - began));
  fflush(stdout);
}

static void hang(void) {
  // A jump to itself, in the last word of the flash.
  avr->pc = avr->flashend - 1;
  avr->flash[avr->pc] = 0xFF;
  avr->flash[avr->pc + 1] = 0xCF;
}

int main(int count, char **arguments) {
  static elf_firmware_t firmware;
  avr_global_logger_set(ignore_log);
  if (count != 2 || elf_read_firmware(arguments[1], &firmware)) return 1;
  avr = avr_make_mcu_by_name("atmega328p");
  avr_init(avr);
  avr_load_firmware(avr, &firmware);
  avr->frequency = 16000000;
  avr->vcc = avr->avcc = avr->aref = 5000;
  uint32_t uart_flags = 0;
  avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &uart_flags);
  avr_irq_t *uart = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
  avr_irq_register_notify(uart + UART_IRQ_OUTPUT, on_byte, NULL);
  avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('B'), 1), on_pin, NULL);

  char line[64];
  int first, second;
  while (fgets(line, sizeof line, stdin)) {
    if (sscanf(line, "adc %d %d", &first, &second) == 2) {
      avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0 + first), second);
    } else if (sscanf(line, "send %d", &first) == 1) {
      avr_raise_irq(uart + UART_IRQ_INPUT, first);
    } else if (sscanf(line, "run %d", &first) == 1) {
      run(first);
    } else {
      hang();
    }
  }
  return 0;
}
