"""A module's settings: their checks, their help, and assigning them later."""
