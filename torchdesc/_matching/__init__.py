"""From two sets of features to matches and precise points."""
