"""A result's file: its format, its values, its metadata, and writing it safely."""
