"""Methods with a closed form."""
