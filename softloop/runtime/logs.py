"""Where log lines go."""

import logging


def route_logs(handler: logging.Handler) -> None:
    """Keep the libraries' chatter out of the log: softloop reports their failures itself."""
    logging.basicConfig(handlers=[handler], level=logging.INFO, format="%(message)s", force=True)
    for library in ("asyncua", "pymodbus", "aiohttp.access", "aiohttp.server"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
