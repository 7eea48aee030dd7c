"""When a table trains a new model, and how its entries move to that model's codes."""
