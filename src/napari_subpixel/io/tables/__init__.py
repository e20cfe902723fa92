"""Files to and from one table of localisations."""
