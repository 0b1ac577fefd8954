"""Kept distributions from shuffled y, and the thresholds they give. Internal."""
