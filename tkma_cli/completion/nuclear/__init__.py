"""The nuclear-norm problem, its operators and its certificate."""
