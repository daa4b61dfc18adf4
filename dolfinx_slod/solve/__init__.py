"""From a load to its solution. Everything that is cached between solves lives here."""
