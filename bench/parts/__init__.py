"""The measurements. A part is a function that adds samples to a `Trial`."""
