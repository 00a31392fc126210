"""What all analyses build on: hypotheses, the job that tests one of them, and what steps need."""
