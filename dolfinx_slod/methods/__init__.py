"""The rules that make basis functions of a patch's responses, and the table that names them."""
