"""Tables of binary and order patterns, and the circles that they are sampled on."""
