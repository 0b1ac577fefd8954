"""Read X, y and the other arguments from any container, without changing them."""
