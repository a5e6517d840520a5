"""Fitting the conjugate model by weighted likelihood, for the whole map or around each area."""
