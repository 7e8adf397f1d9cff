"""A whole scene: its tiles, where they run, and the array or file that they are joined into."""
