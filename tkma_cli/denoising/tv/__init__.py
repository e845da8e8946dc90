"""The total-variation (ROF) model, its operators and its certificate."""
