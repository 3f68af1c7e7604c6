"""Tell from all sample names together what each word of a name stands for."""
