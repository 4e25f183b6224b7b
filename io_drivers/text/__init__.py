"""Lines of text over a serial port or TCP: SCPI instruments, and sketches as people write them."""
