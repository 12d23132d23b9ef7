"""Sources and scripts, as functions of a size and a seed."""
