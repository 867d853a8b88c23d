"""Each learner fits an effect to what the baseline leaves, and knows nothing of the others.

Private.
"""
