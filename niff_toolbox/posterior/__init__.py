"""Draws from a fitted posterior, and their statistics."""
