"""Families of paths through state space."""
