"""The default engine. docs/method.md gives its mathematics."""
