"""`nano`: our own small network, for CPUs."""
