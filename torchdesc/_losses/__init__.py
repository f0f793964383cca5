"""From two batches of images to a number."""
