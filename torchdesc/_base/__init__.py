"""Types, checks and settings. Imports nothing else from the package."""
