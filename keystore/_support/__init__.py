"""Small tools that know nothing of keys or stores."""
