"""What runs inside Triton's Python backend. Only Triton's own processes can import most of it."""
