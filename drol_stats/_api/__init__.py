"""The public functions and classes, which check their input and call the layers below."""
