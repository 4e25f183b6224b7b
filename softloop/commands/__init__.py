"""A module per command, with `add_arguments(parser)` and `run(args) -> int`, and what they share.

`--help` imports the module, so whatever is slow to import is imported inside `run`.
"""
