"""Rigid and affine registration of two images of any contrasts, with no template and no model."""
