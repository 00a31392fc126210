"""Reading the tables that users write: events, participants, pairs, ratings and offsets."""
