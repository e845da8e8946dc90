"""Racing the methods on one problem, for `compare` and `residual-plot`."""
