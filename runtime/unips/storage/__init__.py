"""What unips keeps on disk: files that appear whole or not at all, versioned formats, and the cache."""
