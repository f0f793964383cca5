"""What is fitted to local descriptors: whitening them, and encoding those of an image as one vector."""
