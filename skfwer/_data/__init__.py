"""Read X and y in whatever container they come, without changing them."""
