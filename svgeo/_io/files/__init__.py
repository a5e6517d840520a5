"""Writing a frame to a file and reading it back. ``formats`` picks a module by the extension."""
