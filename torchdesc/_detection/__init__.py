"""From images to keypoints."""
