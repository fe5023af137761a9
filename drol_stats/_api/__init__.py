"""The public entry points, which check their input and compose the layers below."""
