"""An effect that is a sum of terms, each the posterior mean given the rest. Start at `_learner`.

Private.
"""
