"""What the accessor's methods do: a frame comes in, and a frame or a table goes out."""
