"""Binary and order patterns, local variance and the census loss."""
