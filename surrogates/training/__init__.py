"""The one trainer: data, recipes, the loop and its report."""
