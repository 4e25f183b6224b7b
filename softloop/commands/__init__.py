"""One module per command, each with `add_arguments(parser)` and `run(args) -> int`.

`--help` imports the module, so whatever is slow to import is imported inside `run`.
"""
