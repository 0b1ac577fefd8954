"""Time series: which rows belong to which series and time, and what the tests compute."""
