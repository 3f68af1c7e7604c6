"""The strict sample sheet: its columns, the grammar of a label, and how it is read and written."""
