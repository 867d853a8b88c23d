"""What the effect is fitted against: the baseline, and the scores made from it. Private."""
