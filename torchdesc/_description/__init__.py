"""From keypoints, patches or images to descriptors."""
