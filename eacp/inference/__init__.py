"""Data in, outputs out. All that knows of torch or of images lies behind one of two engines."""
