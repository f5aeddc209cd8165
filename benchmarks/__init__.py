"""Speed and learning quality, as ratios against peers in one run."""
