"""What a stopped run leaves behind, and whether a new one may go on from it."""
