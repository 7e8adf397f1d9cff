"""A module for each vendor's products, whose `find` lists the scenes among some files."""
