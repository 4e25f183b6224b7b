"""From a logged test to a model: reading logs and fitting them."""
