"""What is to be solved: the statement, its materials, and the forms and constraints that they mean."""
