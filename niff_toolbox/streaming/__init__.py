"""``partial_fit`` on the default engine: a moving window, with the rows before it folded into a prior."""
