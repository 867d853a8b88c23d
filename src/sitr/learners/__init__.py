"""The shapes that an effect may have, each with its evidence. Start at `_learner`. Private."""
