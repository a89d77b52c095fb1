"""What the user measured: tables split into experiments, and inputs between rows."""
