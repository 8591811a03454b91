"""Generated C on an emulated Cortex-M4F. `emulator.Firmware` runs any exported controller, also from a test."""
