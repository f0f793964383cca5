"""From an image's local descriptors to one vector."""
