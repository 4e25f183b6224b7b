"""The processes of a running controller, and what connects them."""
