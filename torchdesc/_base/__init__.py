"""Types, checks and pattern tables. Imports nothing else from the package."""
