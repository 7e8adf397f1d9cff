"""The machine, and the settings of the whole process, which unips changes only while it works."""
