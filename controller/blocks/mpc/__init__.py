"""Model predictive control: one law, and the blocks `mpc` and `multivariable_mpc` around it."""
