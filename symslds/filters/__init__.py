"""The kinds of filter. Each file holds one kind's keys, traits, resolution and cost."""
