"""The `pid` block, with its control law and its Smith predictors."""
