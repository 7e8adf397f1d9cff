"""A bundle → a network that can be called, on whichever back end this machine has."""
