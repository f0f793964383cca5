"""A reader for each family of image formats. Each takes an open file and a request, and gives its samples."""
