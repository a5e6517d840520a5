"""What a fit leaves in a frame: its columns, its flags and its model record."""
