"""Reading and checking a call's arguments and a frame's columns."""
