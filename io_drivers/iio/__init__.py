"""Chips that Linux drives itself: converters, hwmon sensors and hardware PWM."""
