"""Deciding who takes part in each condition, and which stored volume stands at each time point."""
