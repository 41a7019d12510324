"""The kit for writing a routine."""
