"""The study as analyses see it: conditions that are lined up, locations, series and the participants' tables."""
