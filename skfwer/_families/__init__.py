"""The families of tests. A test does its own work, so no caller asks which it has."""
