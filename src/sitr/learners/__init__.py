"""The models of the CATE, each with its evidence. Start at `_learner`. Private."""
