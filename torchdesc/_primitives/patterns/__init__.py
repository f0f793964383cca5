"""Binary and order patterns, and local variance."""
