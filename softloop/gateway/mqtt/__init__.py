"""The values, alarms and commands of `[mqtt]`."""
