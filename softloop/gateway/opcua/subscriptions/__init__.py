"""Subscriptions and monitored items, as Part 4 of the OPC UA specification sets them out."""
