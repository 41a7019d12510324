"""What is stored on the net: the column schema, the create functions and the input checks."""
