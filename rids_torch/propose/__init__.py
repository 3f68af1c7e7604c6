"""Turn names, annotations and loose sheets into a proposed sample sheet, with the reasons. Start at ``proposal``."""
