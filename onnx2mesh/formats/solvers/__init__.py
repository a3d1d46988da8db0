"""The formats of simulation programs.

Guarantees: the shell elements of a file are read, with only their corners, and no other file is opened.
"""
