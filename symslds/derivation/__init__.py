"""The equations of the system and the filter, and the moment recursions derived from them."""
