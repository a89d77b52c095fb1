"""What the user states: equations, priors and noise."""
