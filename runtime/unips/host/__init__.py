"""Settings of the whole process, which unips changes only while it works and then gives back to its host."""
