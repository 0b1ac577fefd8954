"""How any score function is called, and what a built-in one declares."""
