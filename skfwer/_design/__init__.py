"""Which rows are independent, what a test allows for, and how y may be shuffled."""
