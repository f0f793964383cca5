"""From images to features, built from the stages."""
