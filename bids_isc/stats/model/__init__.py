"""One linear model of every pair's Fisher z, with terms of participants, of conditions and of pairs."""
