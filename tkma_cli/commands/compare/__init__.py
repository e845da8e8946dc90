"""`tkma compare` and `tkma residual-plot`: several methods on one problem."""
