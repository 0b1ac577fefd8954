"""P-values in, rejections out. Internal: import the public names from `skfwer`."""
