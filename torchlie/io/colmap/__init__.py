"""COLMAP's sparse models, as text and binary. Private."""
