"""Saved fits. docs/saving.md defines the format, which no change to the classes behind a fit may alter."""
