"""What all analyses build on: steps, hypotheses, and the job that tests one of them."""
