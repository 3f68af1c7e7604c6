"""The ``Dataset``, and the steps that prepare one: size factors, pseudobulk and scaling."""
