"""The unscented and extended Kalman filters. Their state is the unknown parameters, then the states."""
