"""An effect that is a sum of terms: its posterior mean, from tables of sums. Start at `_learner`.

Private.
"""
