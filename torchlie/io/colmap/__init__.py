"""Reading and writing COLMAP's sparse models, as text and binary. This package is private."""
