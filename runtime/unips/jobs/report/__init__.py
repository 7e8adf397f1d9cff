"""What was measured and chosen for a result: as JSON, as tags, and in words."""
