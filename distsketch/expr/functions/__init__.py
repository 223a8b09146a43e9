"""The functions of the expression language, a module for each kind of value."""
