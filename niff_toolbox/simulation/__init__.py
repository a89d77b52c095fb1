"""Integration of many draws forward in time."""
