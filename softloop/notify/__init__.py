"""Sends alarms to a webhook or by mail. Only a file with `[notify]` imports it."""
