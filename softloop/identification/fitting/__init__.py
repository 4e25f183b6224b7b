"""From samples to a model and a verdict. The equations are in docs/fitting.md."""
