"""The methods of Hao and Bilionis, on any path: NSVI, NSGLD and NPSGLD, started from the mode."""
