"""The paper's experiment, its figures and its claims."""
