"""The one list of alarms, what fills it, and where it is kept."""
