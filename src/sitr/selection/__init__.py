"""Cross-fitting, the heterogeneity test, and which learner to keep, and how much. Private."""
