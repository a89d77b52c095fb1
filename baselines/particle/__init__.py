"""Particle filters: Liu and West's for speed, and SMC² for exactness."""
