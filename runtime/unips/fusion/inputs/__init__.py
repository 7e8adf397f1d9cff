"""What the network is given: the repaired MS and the conditioning."""
