"""From a model to gains: rules, margins, cascades and comparisons."""
