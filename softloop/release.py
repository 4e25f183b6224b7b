"""This release's number, for processes that should not import the packaging machinery."""

RELEASE = "0.3.0"
